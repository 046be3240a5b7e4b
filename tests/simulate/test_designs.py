import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import close

import pcjax
from pcjax import simulate
from pcjax._numerics.samplers import positive_stable
from pcjax.designs import ContinuousVisits, GridVisits, PanelDesign

KEY, DRAWS = jax.random.key(0), 200_000


@pytest.mark.parametrize("mean", [0.01, 1.0, 9.0, 29.9, 30.0, 400.0, 1e7])
def test_poisson_has_the_exact_distribution(mean):
    draws, law = np.asarray(simulate.poisson(KEY, np.full(DRAWS, mean))), stats.poisson(mean)
    cuts = np.unique(law.ppf([0.0005, *np.linspace(0.02, 0.98, 30), 0.999]))
    observed = np.bincount(np.searchsorted(cuts, draws), minlength=len(cuts) + 1)
    assert stats.chisquare(observed, DRAWS * np.diff(np.r_[0, law.cdf(cuts), 1])).pvalue > 0.001


@pytest.mark.parametrize("shape", [0.1, 1.0, 2.0, 1000.0])
def test_gamma_has_the_exact_distribution(shape):
    assert (
        stats.kstest(simulate.gamma(KEY, np.full(DRAWS, shape)), stats.gamma(shape).cdf).pvalue
        > 0.001
    )


def test_positive_stable_has_its_laplace_transform():
    close(np.exp(-2 * positive_stable(KEY, 0.7, DRAWS)).mean(), np.exp(-(2**0.7)), 0.01)


@pytest.mark.thorough
def test_panel_design_has_the_stated_visits_and_moments():
    schemes = (
        simulate.GridVisits(range(1, 5)),
        simulate.ContinuousVisits(6, power=1.0),
        simulate.PoissonVisits(0.5, (4, 8)),
    )
    data = simulate.PanelDesign((20_000,) * 3, (jnp.sqrt, lambda t: t, lambda t: t), schemes, 0.5)(
        0
    )
    frame = data.to_frame().assign(total=lambda f: f.groupby("id")["count"].cumsum())
    grid, continuous, arrivals = (frame[frame.group == g] for g in range(3))
    close(grid.groupby("id").size().value_counts(normalize=True), 0.25, 0.05)
    close(grid.time.value_counts(normalize=True), 0.25, 0.05)
    close(grid[grid.time == 4].total.agg(["mean", "var"]), [2, 4], 0.06)
    assert stats.kstest(continuous.time, lambda t: (t**2 - 1) / 99).pvalue > 0.001
    close(
        [len(continuous), len(arrivals), continuous.total.sum() / continuous.time.sum()],
        [70_000, 60_000, 1],
        0.02,
    )


def test_a_falling_mean_is_refused():
    with pytest.raises(ValueError, match="falls"):
        simulate.PanelDesign(sizes=(3, 2), means=jnp.sin)(0)


def test_gaps_have_no_cap():
    tight = simulate.GapDesign(20, followup=lambda u: 500 + 0 * u, gaps_per_subject=200)
    data = tight(0)
    close(np.bincount(data.subject, data.gap), 500)
    close(data.event.sum(), 10_000, 0.04)
    with pytest.warns(pcjax.ConvergenceWarning, match="4 of 4"):
        pcjax.monte_carlo(tight, lambda d: d.gap.sum(), 4)


def test_reverse_design_censors_a_fifth():
    close(simulate.ReverseDesign((50_000,), lambda s: s)(0).died.mean(), 1 - 0.2007, 0.01)


@pytest.mark.parametrize("visits", [GridVisits([1, 2, 4]), ContinuousVisits(3, 1.0, 4.0)])
def test_types_of_event_and_columns_by_visit(visits):
    data = PanelDesign(
        (20_000,),
        {"mild": lambda t: 2 * t, "severe": lambda t: t / 2},
        visits,
        frailty=0.5,
        coef={"dose": {"severe": 0.7}},
        visit_covariates={"dose": lambda key, t: jax.random.bernoulli(key, 0.5, t.shape) * t / 4},
    )(0)
    rows, dose = data.visits, data.per_visit("dose")
    assert ((dose == 0) | np.isclose(dose, rows.time / 4))[rows.mask].all()
    mild, severe = (data.select_type(name).events_by_subject() for name in data.event_types)
    spans = rows.time - rows.start
    means = rows.per_subject(2 * spans), rows.per_subject(spans / 2 * np.exp(0.7 * dose))
    close([mild.mean(), severe.mean()], np.mean(means, 1), 0.025)
    close(np.mean((mild - means[0]) * (severe - means[1])), 0.5 * np.mean(np.prod(means, 0)), 0.08)
    close(rows.events_by_subject(), mild + severe)


def test_visits_that_record_only_yes_or_no():
    def drawn(**options):
        return PanelDesign((5000,), lambda t: 2 * t, GridVisits([1, 2], 1), **options)(0)

    whole, data = drawn().visits.count, drawn(yes_no=0.3)
    marked = data.per_visit("yes_no") == 1
    close(marked.mean(), 0.3, 0, 0.015)
    close(data.visits.count, np.where(marked, whole > 0, whole))
    for options, message in [
        ({"yes_no": 2.0}, "a chance"),
        ({"visit_covariates": {"group": max}}, "Rename it"),
        ({"visit_covariates": {"z": lambda key, t: t[:, 0]}}, "shape of its times"),
        ({"visit_covariates": {"z": max}, "coef": {"z": {"other": 1}}}, "a dict by"),
    ]:
        with pytest.raises(ValueError, match=message):
            drawn(**options)
