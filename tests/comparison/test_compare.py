import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import bladder_frame, close, quiet, read, real, weight_derivative, within_error

import pcjax
from pcjax import DataError, compare
from pcjax.comparison._weights import _named_weights
from pcjax.simulate import ContinuousVisits, GridVisits, PanelDesign

pytestmark = quiet
DATA, WEIGHTS = pcjax.datasets.bladder(), ["constant", "early", "late"]
REFERENCE = [
    ({"method": "integrated"}, [4.92814, 3.86827, 4.95275], [2.92242, 2.65245, 3.26644]),
    ({"method": "integrated", "form": "U"}, [6.28669, 4.80809, 6.30922], None),
    ({"method": "score"}, [5.25245, 3.51010, 5.30960], [2.90468, 2.71088, 3.02958]),
    ({"method": "likelihood_score"}, [4.59020, 6.28037, 2.64338], [3.30820, 0.307846, 4.83181]),
    ({"method": "rate"}, [3.29869, 4.09044, 3.57520], [3.27416, 0.0957335, 5.94370]),
    ({"method": "rate", "form": "U"}, [3.59816, 3.86190, 3.88074], None),
    ({}, [5.26298, 3.94186, 4.80843], [3.04354, 2.98722, 2.70920]),
    ({"variance": "printed"}, [7.31092, 4.10153, 9.25236], [6.52229, 5.50166, 8.69414]),
]


@pytest.mark.parametrize("options, bladder, _", REFERENCE)
def test_reference_values(options, bladder, _):
    tests = compare(
        DATA, "treatment", weight=WEIGHTS, order=["placebo", "thiotepa", "pyridoxine"], **options
    )
    close([test.statistic for test in tests.values()], bladder)
    close([test.pvalue for test in tests.values()], stats.chi2.sf(bladder, 2))
    if "form" not in options:
        close(
            [t.statistic for t in compare(DATA, "treatment", weight=WEIGHTS, **options).values()],
            bladder,
        )


@pytest.mark.parametrize("options, _, skin", [row for row in REFERENCE if row[2]])
def test_skin_reference_values(options, _, skin):
    tests = compare(pcjax.read_panel(real("skin.csv")), "dfmo", weight=WEIGHTS, **options)
    close([[test.statistic, test.z**2] for test in tests.values()], np.transpose([skin, skin]))
    assert tests["constant"].z < 0


def test_group_variances_and_weights_match_a_plain_version():
    frame = bladder_frame().assign(total=lambda f: f.groupby("id")["count"].cumsum())
    weights = {"placebo": np.sqrt, "pyridoxine": np.sqrt, "thiotepa": lambda t: 1 / t}

    def summary(group, weight):
        own = frame[frame.treatment == group]
        table = own.groupby("time").total.agg(["mean", "size"])
        values = np.append(0, optimize.isotonic_regression(table["mean"], weights=table["size"]).x)
        fitted, everywhere = (
            values[np.searchsorted(table.index, f.time, "right")] for f in (own, frame)
        )
        terms = (weight(own.time) * (own.total - fitted)).groupby(own["id"]).sum()
        return weight(frame.time) @ everywhere / 116, terms.to_numpy() / len(terms)

    others = ["pyridoxine", "thiotepa"]
    first, rest = (
        [summary("placebo", weights[g]) for g in others],
        [summary(g, weights[g]) for g in others],
    )
    estimate = np.array([b[0] - a[0] for a, b in zip(first, rest)])
    cov = np.inner(*2 * [[a[1] for a in first]]) + np.diag([b[1] @ b[1] for b in rest])
    test = compare(DATA, "treatment", "integrated", weights, variance="group")
    close(test.statistic, estimate @ np.linalg.solve(cov, estimate))


def _over(a, b):
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)


BY_GROUP = {
    "group_late": lambda own, pooled: 1 - own,
    "ratio_early": lambda own, pooled: own / pooled,
    "ratio_late": lambda own, pooled: _over(1 - own, 1 - pooled),
    "product_early": lambda own, pooled: own[0] * own / pooled,
    "product_late": lambda own, pooled: _over((1 - own[0]) * (1 - own), 1 - pooled),
}


@pytest.mark.parametrize("form", ["U", "V"])
def test_the_thesis_s_weights_and_covariance_match_its_formulas(form):
    frame = bladder_frame().assign(total=lambda f: f.groupby("id")["count"].cumsum())
    groups = [own for _, own in frame.groupby("treatment")]

    def at_risk(rows):
        return (rows.groupby("id").time.max().to_numpy()[:, None] >= frame.time.to_numpy()).mean(0)

    def isotonic(rows):
        table = rows.groupby("time").total.agg(["mean", "size"])
        values = np.append(0, optimize.isotonic_regression(table["mean"], weights=table["size"]).x)
        return values[np.searchsorted(table.index, frame.time, "right")]

    pooled, own = isotonic(frame), np.array([isotonic(rows) for rows in groups])
    root = np.sqrt([rows["id"].nunique() / 116 for rows in groups])
    gamma, h = root - np.diag(1 / root), (np.eye(3)[1:] - np.eye(3)[0]) / root
    tests = compare(DATA, "treatment", "integrated", list(BY_GROUP), form=form, variance="printed")
    for name, formula in BY_GROUP.items():
        w = formula(np.array([at_risk(rows) for rows in groups]), at_risk(frame))
        variances = [
            ((x * (frame.total - pooled)).groupby(frame["id"]).sum() ** 2).mean() for x in w
        ]
        u, v = (w * (pooled - own)).sum(1)[:2], (w * (own[0] - own)).sum(1)[1:]
        value, matrix = (u, gamma[:2]) if form == "U" else (v, h)
        expected = value @ np.linalg.solve(matrix * variances @ matrix.T, value) / 116
        close(tests[name].statistic, expected)


@pytest.mark.parametrize("cluster", [None, "size"])
def test_with_one_weight_the_printed_covariance_is_the_pooled_one(cluster):
    tests = [
        compare(DATA, "treatment", "rate", "adaptive", variance=variance, cluster=cluster)
        for variance in ("printed", "pooled")
    ]
    close(tests[0].cov, tests[1].cov)


@pytest.mark.parametrize(
    "weight", ["ratio_late", {"placebo": "early", "pyridoxine": "early", "thiotepa": "late"}]
)
def test_the_printed_covariance_warns_of_weights_that_differ_much(weight):
    with pytest.warns(pcjax.AssumptionWarning, match="nearly the same"):
        compare(DATA, "treatment", "integrated", weight, variance="printed")


def test_a_ratio_of_those_who_left_is_not_one_of_rounding_errors():
    late_ratio = jax.jit(lambda leaving: _named_weights(leaving, by_group=True)["ratio_late"])
    for leaving in np.random.default_rng(0).random((100, 40, 3)):
        leaving[:10] = 0
        ratio = np.asarray(late_ratio(leaving))
        assert not ratio[:, :11].any() and ratio[:, 11:].all()


def test_a_contrast_is_a_combination_of_the_differences():
    full, trend = (
        compare(DATA, "treatment"),
        compare(DATA, "treatment", contrast={"thiotepa": 3, "placebo": 1, "pyridoxine": 2}),
    )
    close(trend.z, full.estimate[1] / np.sqrt(full.cov[1, 1]))
    assert trend.df == 1


def test_adaptive_pvalue_matches_simulated_normals():
    test = compare(DATA, "treatment", weight="adaptive")
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(6), test.cov, 400_000, check_valid="ignore"
    )
    blocks = [slice(j, j + 2) for j in (0, 2, 4)]
    largest = np.max(
        [((draws[:, b] @ np.linalg.inv(test.cov[b, b])) * draws[:, b]).sum(1) for b in blocks], 0
    )
    close(test.pvalue, (largest >= test.statistic).mean(), 0.02)


@pytest.mark.thorough
def test_permutation_matches_shuffling_by_hand():
    """In so small a trial all 70 divisions can be listed, and the chi-square law is far off."""
    counts = np.array([0, 1, 1, 4, 3, 5, 5, 6])

    def trial(treated):
        rows = pd.DataFrame({"id": range(8), "time": 1, "count": counts})
        return pcjax.read_panel(rows.assign(g=rows["id"].isin(treated)))

    test = compare(trial(range(4)), "g", permutations=3999)
    every = [compare(trial(own), "g").statistic for own in itertools.combinations(range(8), 4)]
    exact = np.mean(np.array(every) >= test.statistic - 1e-9)
    within_error(test.pvalue, exact, 3999)
    assert test.asymptotic_pvalue == compare(trial(range(4)), "g").pvalue < exact - 0.02
    assert compare(trial(range(4)), "g", permutations=3999, seed=1).pvalue != test.pvalue


def test_pairs_follow_holm():
    pairs = pcjax.compare_pairs(DATA, "treatment")
    order = np.argsort(pairs.pvalue)
    close(
        pairs.adjusted_pvalue[order],
        np.maximum.accumulate(np.minimum(pairs.pvalue[order] * [3, 2, 1], 1)),
    )
    close(
        pairs.pvalue[1],
        compare(DATA.with_weights(DATA["treatment"] != "pyridoxine"), "treatment").pvalue,
    )


@pytest.mark.parametrize("options", [{}, {"draws": 999}])
def test_visit_processes_match_the_thesis(options):
    pairs = pcjax.compare_pairs(DATA, "treatment", test=pcjax.compare_visits, **options)
    close(pairs.pvalue, [0.806, 0.213, 0.385], 0, 0.06)


def test_the_bootstrap_of_visits_matches_a_list_of_all_its_samples():
    """Its p-value is 1/8 here, and that of permutations 1/3. One subject has no weight."""
    seen = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 1], [1, 1, 1]])
    subject, time = np.nonzero(seen)
    rows = pd.DataFrame(
        {"id": subject, "time": time + 1, "count": 1 * (time == 0), "g": subject > 1}
    )
    data = pcjax.read_panel(rows).with_weights([1, 1, 1, 0, 1])
    so_far = seen.cumsum(1)[[0, 1, 2, 4]]

    def distance(drawn):
        return np.abs(so_far[list(drawn[:2])].mean(0) - so_far[list(drawn[2:])].mean(0)).max()

    every = np.array([distance(drawn) for drawn in itertools.product(range(4), repeat=4)])
    test = pcjax.compare_visits(data, "g", draws=3999)
    close(test.statistic, distance(range(4)))
    within_error(test.pvalue, np.mean(every >= test.statistic), 3999)
    with pytest.raises(ValueError, match="not both"):
        pcjax.compare_visits(data, "g", draws=99, permutations=99)


@pytest.mark.thorough
def test_spline_variance_is_the_influence_of_the_contrast():
    test = compare(DATA, "treatment", basis="spline")
    fit = pcjax.fit_mean(DATA, "pseudo", "spline")
    basis, times = fit.curve.basis, DATA.visits.time
    groups = pcjax.fit_mean(DATA, "pseudo", basis, by="treatment")
    close(test.estimate[1], (groups["thiotepa"](times) - groups["placebo"](times)).sum() / 116)
    direction = basis(times).sum(0) / 116
    close(
        test.cov[1, 1],
        direction @ (groups["thiotepa"].cov + groups["placebo"].cov) @ direction,
        0.25,
    )


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda f: f.assign(treatment="a"), {}, "only one group"),
        (lambda f: f.assign(count=0), {}, "no events"),
        (
            lambda f: f.assign(treatment=f.treatment.where(f["id"] != 9, "z")),
            {},
            "'z'.*one subject",
        ),
        (lambda f: f, {"weight": lambda t: 0 * t}, "zero variance"),
        (lambda f: f, {"weight": lambda t: np.where(t > 60, np.nan, 1)}, "nan at time"),
        (
            lambda f: f.assign(count=f.time - f.groupby("id").time.shift(fill_value=0)),
            {},
            "zero variance",
        ),
    ],
)
def test_degenerate_data_get_a_message(change, options, message):
    with pytest.raises(DataError, match=message):
        compare(read(change(bladder_frame())), "treatment", **options)


@pytest.mark.parametrize(
    "options", [{"form": "U"}, {"tail": "tau"}, {"loss": "pseudo"}, {"method": "rat"}]
)
def test_an_option_that_does_not_apply_is_refused(options):
    with pytest.raises(ValueError, match="takes no|fixes the loss|Did you mean 'rate'"):
        compare(DATA, "treatment", **options)


@pytest.mark.parametrize(
    "schemes, options, message",
    [
        ([ContinuousVisits(), ContinuousVisits(upper=6.0)], {}, "outside the times of group 1"),
        ([GridVisits([1, 3, 5, 9]), GridVisits([1, 4, 8, 9])], {}, "between the few times"),
        (
            [ContinuousVisits(), ContinuousVisits(power=2.0)],
            {"method": "visit_adjusted"},
            "model for them",
        ),
    ],
)
@pytest.mark.thorough
def test_schedules_that_break_a_test_warn(schemes, options, message):
    with pytest.warns(pcjax.AssumptionWarning, match=message):
        compare(PanelDesign((60, 60), jnp.sqrt, schemes)(0), "group", **options)


def test_close_visits_warn_for_weighted_rate_tests():
    with pytest.warns(pcjax.AssumptionWarning, match="permutations"):
        compare(DATA, "treatment", "rate", WEIGHTS)


@pytest.mark.parametrize(
    "form, pvalues, bladder",
    [
        ("printed", [0.0231229, 0.583307, 0.0872473], 0.00170475),
        ("score", [0.0175638, 0.567518, 0.0725423], 0.00197295),
    ],
)
def test_visit_adjusted_reference_values(form, pvalues, bladder):
    skin = pcjax.read_panel(real("skin.csv"), count=["basal", "squamous"])
    parts = skin.select_type("basal"), skin.select_type("squamous"), skin
    close([compare(part, "dfmo", "visit_adjusted", form=form).pvalue for part in parts], pvalues)
    close(
        compare(read(real("bladder_visits.csv")), "thiotepa", "visit_adjusted", form=form).pvalue,
        bladder,
    )


@pytest.mark.parametrize("form", ["score", "printed"])
def test_visit_adjusted_matches_a_plain_version(form):
    visits, z = DATA.visits, 1.0 * (DATA["treatment"] == "thiotepa")
    followed, kept = DATA.followup >= visits.time[:, None], DATA["treatment"] != "pyridoxine"

    def contrast(w):
        def score(g, marks):
            risk = followed * w * np.exp(g * z)
            return (w[visits.subject] * marks) @ (z[visits.subject] - risk @ z / risk.sum(1))

        g = optimize.brentq(score, -2, 2, (1,), xtol=1e-14)
        if form == "score":
            return score(g, visits.total)
        totals = np.exp(-g * z) * np.bincount(visits.subject, visits.total)
        return np.average(totals, weights=w * z) - np.average(totals, weights=w * (1 - z))

    w = 1.0 * kept
    effects = [weight_derivative(contrast, w, i) for i in np.flatnonzero(kept)]
    test = compare(DATA.with_weights(w), "treatment", "visit_adjusted", form=form)
    close(test.z, contrast(w) / np.linalg.norm(effects))
