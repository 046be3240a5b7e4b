"""What is timed. A case sets up its data and returns the work, which returns its answer."""

import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

FORMULAS = {"bladder": "number + size + treatment", "skin": "dfmo + prior + male + age"}
HOW = {"likelihood": "MLE", "pseudo": "pseudo"}


def visits(n, seed=0):
    """n subjects with one to six continuous visits, two covariates and overdispersed counts."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(1, 7, n))
    frame = pd.DataFrame({"id": subject, "time": rng.uniform(0, 10, len(subject))})
    frame = frame.sort_values(["id", "time"], ignore_index=True)
    frame = frame.assign(group=subject % 2, x=rng.normal(size=n)[subject])
    length = frame.time - frame.groupby("id").time.shift(fill_value=0)
    return frame.assign(count=rng.poisson(length * rng.gamma(4, 0.25, n)[subject]))


def log_likelihood(frame, curve):
    rises = curve(frame.time) - curve(frame.groupby("id").time.shift(fill_value=0))
    return float(frame["count"] @ np.log(np.where(frame["count"] > 0, rises, 1)) - rises.sum())


def peer_fit(frame, how="MLE"):
    from surpyval.recurrent import PanelCountMCF

    fit = PanelCountMCF.fit(frame.time.values, frame["count"].values, frame["id"].values, how=how)
    return lambda t: np.append(0, fit.mcf_hat)[np.searchsorted(fit.x, t, "right")]


def npmle(n, read=False, peer=False):
    import pcjax

    frame = visits(n)
    data = pcjax.read_panel(frame)

    def fit():
        return (
            peer_fit(frame) if peer else pcjax.fit_mean(pcjax.read_panel(frame) if read else data)
        )

    return fit, lambda curve: log_likelihood(frame, curve)


def first_call(name):
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
    from catalogue import METHODS, data_for

    data = data_for(name)
    return lambda: np.asarray(METHODS[name].analysis(data, 1.0)), None


def replicate(times, count, peer=False, typical=False):
    """Ours simulates, fits three NPMLEs and tests; the peer only fits."""
    import pcjax
    from pcjax import simulate

    scheme = simulate.GridVisits(range(1, 11)) if times == "grid" else simulate.ContinuousVisits()
    design = simulate.PanelDesign((100, 100), (lambda t: t, lambda t: 1.1 * t), scheme)
    if not peer:

        def same_fit(_):
            return pcjax.fit_mean(design(simulate.replicate_key(0, 0))).loglik

        return lambda: pcjax.monte_carlo(
            design, lambda d: pcjax.compare(d, "group", "rate"), count
        ), same_fit
    frames = [design(simulate.replicate_key(0, i)).to_frame() for i in range(count)]
    parts = [part for f in frames for part in (f, f[f.group == 0], f[f.group == 1])]
    first = parts[0]
    if typical:  # a few replicates can take the peer far longer than the rest
        trios = [parts[i : i + 3] for i in range(0, len(parts), 3)]
        trios.sort(key=lambda trio: timeit.timeit(lambda: list(map(peer_fit, trio)), number=1))
        parts = trios[count // 2] * count
    return lambda: list(map(peer_fit, parts)), lambda _: log_likelihood(first, peer_fit(first))


def spline_fits(count, peer=False):
    """Both sides start from simulated data, build the basis and fit it."""
    import jax
    from scipy import interpolate, optimize

    import pcjax

    design = pcjax.simulate.PanelDesign((200,), lambda t: t**0.8, pcjax.simulate.ContinuousVisits())
    stacked = pcjax.monte_carlo(design, lambda data: data, count).results
    knots, basis = [3.25, 5.5, 7.75], pcjax.ISpline(knots=[3.25, 5.5, 7.75], upper=10)
    if not peer:
        fit = jax.jit(
            lambda batch: jax.lax.map(lambda d: pcjax.fit_mean(d, basis=basis).loglik, batch)
        )
        batch = jax.device_put(stacked)
        return lambda: np.asarray(fit(batch)), np.mean
    splines = interpolate.BSpline(np.r_[[0] * 4, knots, [10] * 4], np.tril(np.ones((7, 6)), -1), 3)
    rows = stacked.visits

    def one(time, start, events, kept):
        rises, events = splines(time[kept]) - splines(start[kept]), events[kept]

        def loss(coef):
            expected = rises @ coef
            return expected.sum() - events @ np.log(expected), (1 - events / expected) @ rises

        options = {"ftol": 1e-13, "gtol": 1e-7}
        return -optimize.minimize(
            loss, np.ones(6), jac=True, bounds=[(1e-9, None)] * 6, options=options
        ).fun

    return lambda: list(map(one, rows.time, rows.start, rows.count, rows.mask)), np.mean


def real_fit(path, loss, regression=False, draws=0, sandwich=False, peer=False):
    frame, formula = pd.read_csv(path), FORMULAS[Path(path).stem]
    if not peer:
        import pcjax

        data = pcjax.read_panel(frame)
        if not regression:
            return lambda: pcjax.fit_mean(data, loss), lambda fit: float(fit(frame.time).mean())
        options = {"se": "bootstrap", "draws": draws} if draws and not sandwich else {}
        return lambda: pcjax.fit_proportional_means(
            data, formula, loss, **options
        ), lambda m: float(m.coef.sum())
    if not regression:
        return lambda: peer_fit(frame, HOW[loss]), lambda fit: float(fit(frame.time).mean())
    from surpyval.recurrent import PanelCountRegression

    covariates = pd.get_dummies(frame[formula.split(" + ")], drop_first=True).to_numpy(float)

    def fit():
        model = PanelCountRegression.fit(
            frame.time.values, covariates, frame["count"].values, frame["id"].values, how=HOW[loss]
        )
        if draws:
            model.standard_errors(draws, 0)
        return model

    return fit, lambda model: float(model.params.sum())


def event_rows(n, rate=1.0):
    """(start, stop) rows of n subjects, with about 3 * rate events each and two covariates."""
    rng = np.random.default_rng(0)
    end, x = rng.uniform(1, 5, n), rng.normal(size=n)
    counts = rng.poisson(rate * end * rng.gamma(2, 0.5, n) * np.exp(0.3 * x - 0.045))
    subject = np.append(np.repeat(np.arange(n), counts), np.arange(n))
    event = 1 * (np.arange(len(subject)) < counts.sum())
    stop = end[subject] * np.where(event, rng.random(len(subject)), 1)
    columns = {"id": subject, "time": stop, "event": event, "x": x[subject], "group": subject % 2}
    return pd.DataFrame(columns).sort_values(["id", "time"], ignore_index=True)


def event_fit(n, regression, peer=False):
    frame = event_rows(n)
    if not peer:
        import pcjax

        data = pcjax.read_events(frame)
        if regression:
            return lambda: pcjax.fit_proportional_rates(data, "x + group"), lambda m: m.coef.sum()
        return lambda: pcjax.fit_mean(data), lambda fit: fit(3.0)
    from surpyval.recurrent import AndersenGill, NonParametricCounting

    rows = {"x": frame.time.values, "i": frame["id"].values, "c": 1 - frame.event.values}
    if regression:
        rows |= {"Z": frame[["x", "group"]].to_numpy(), "tie_method": "breslow"}
        return lambda: AndersenGill.fit(**rows), lambda model: model.params.sum()
    return (
        lambda: NonParametricCounting.fit(**rows),
        lambda fit: fit.mcf_hat[np.searchsorted(fit.x, 3.0, "right") - 1],
    )


def read_file(n, style, peer=False):
    """Plain: sorted, with numbers for ids. Exported: shuffled, with quoted ids and labels."""
    import csv

    frame, folder, quoting = visits(n), tempfile.TemporaryDirectory(), csv.QUOTE_MINIMAL
    if style == "exported":
        frame = frame.assign(
            id="S" + frame["id"].astype(str), group=frame.group.map({0: "a", 1: "b"})
        )
        frame, quoting = frame.sample(frac=1, random_state=0), csv.QUOTE_NONNUMERIC
    frame.to_csv(f"{folder.name}/visits.csv", index=False, quoting=quoting)
    del frame
    if peer:
        return lambda: pd.read_csv(f"{folder.name}/visits.csv"), lambda f: f["count"].sum()
    from pcjax import read_panel

    return lambda: read_panel(f"{folder.name}/visits.csv"), lambda data: data.visits.count.sum()


def ratio(n, interval=False, peer=False):
    """The peer is negative binomial regression of the totals, which is another estimate."""
    frame = visits(n)
    if peer:
        from statsmodels.discrete.discrete_model import NegativeBinomial

        totals = frame.groupby("id").agg({"count": "sum", "time": "max", "group": "first"})
        rows = totals["count"].values, np.c_[np.ones(n), totals.group]
        return (
            lambda: NegativeBinomial(*rows, exposure=totals.time.values).fit(disp=0).pvalues,
            None,
        )
    import pcjax

    data = pcjax.read_panel(frame)
    if interval:
        return lambda: pcjax.mean_ratio(data, "group").interval(), None
    return lambda: pcjax.mean_ratio(data, "group"), None


def changing_covariate(path, changes):
    """The skin trial's regression, with or without treatment after the first two years."""
    import pcjax

    frame = pd.read_csv(path)
    start = frame.groupby("id").time.shift(fill_value=0)
    data = pcjax.read_panel(frame.assign(late=frame.dfmo * (start >= 730)))
    if changes:
        return lambda: pcjax.fit_proportional_rates(data, FORMULAS["skin"] + " + late"), None
    return lambda: pcjax.fit_proportional_means(data, FORMULAS["skin"]), None


def method(name, n):
    """A default method on n subjects, with its standard errors or p-value."""
    import pcjax
    from pcjax import simulate

    if name.startswith("reverse"):
        data = pcjax.read_panel(
            simulate.ReverseDesign((n // 2,) * 2, lambda s: s)(0).to_frame(),
            followup="followup",
            died="died",
        )
        if name == "reverse":
            return lambda: pcjax.fit_reverse_mean(data), None
        return lambda: pcjax.compare(data, "group", "reverse"), None
    if name in ("fit_transformation", "fit_additive"):
        frame = simulate.TerminalDesign(n, 0.5, 0.1, dependence=0.7)(0).to_frame()
        frame["x"] = np.random.default_rng(0).normal(size=n)[frame["id"]]
        data = pcjax.read_panel(frame, followup="followup", died="died")
        return lambda: getattr(pcjax, name)(data, "z + x"), None
    if name == "gaps":
        data = pcjax.read_gaps(simulate.GapDesign.koziol_green(n, 0.25)(0).to_frame())
        return lambda: [
            f(data)
            for f in (pcjax.fit_gap_distribution, pcjax.koziol_green_test, pcjax.gap_fit_test)
        ], None
    if name == "behrens_fisher_test":
        data = pcjax.read_panel(simulate.CurrentStatusDesign((n // 2,) * 2)(0).to_frame())
        return lambda: pcjax.behrens_fisher_test(data, "group"), None
    if name.startswith("events"):
        data = pcjax.read_events(event_rows(n))
        return {
            "events, mean": lambda: pcjax.fit_mean(data),
            "events, compare": lambda: pcjax.compare(data, "group"),
            "events, rates": lambda: pcjax.fit_proportional_rates(data, "x + group"),
        }[name], None
    if name == "monte_carlo":
        design = simulate.PanelDesign((10,), lambda t: t, simulate.GridVisits([1, 2]))
        return lambda: pcjax.monte_carlo(design, lambda d: d.visits.count.sum(), n), None
    data = pcjax.read_panel(visits(n))
    return {
        "fit_mean": lambda: pcjax.fit_mean(data),
        "compare": lambda: pcjax.compare(data, "group"),
        "mean_ratio": lambda: pcjax.mean_ratio(data, "group"),
        "visit_adjusted": lambda: pcjax.compare(data, "group", "visit_adjusted"),
        "regression": lambda: pcjax.fit_proportional_means(data, "group + x"),
        "spline_regression": lambda: pcjax.fit_proportional_means(
            data, "group + x", basis="spline"
        ),
    }[name], None


def table_4_1():
    import pcjax

    return lambda: pcjax.simulate.reproduce("zhao-4.1"), None


def second_file():
    """Its answer is the number of programs compiled for a second file with 3% fewer subjects."""
    import jax

    import pcjax

    def analyse(frame):
        data = pcjax.read_panel(frame)
        return (
            pcjax.fit_mean(data),
            pcjax.compare(data, "group"),
            pcjax.fit_proportional_means(data, "x"),
        )

    def compilations(_):
        events = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda name, *_, **__: events.append(name)
        )
        analyse(visits(291, seed=1))
        return sum("backend_compile" in name for name in events)

    return lambda: analyse(visits(300)), compilations


def study(analysis, count):
    """Replicates of 200 subjects at ten shared visits, each with the drawing of its data."""
    import pcjax

    means = (lambda t: t, lambda t: 1.1 * t)
    # With no frailty the negative binomial fit is on its boundary, where the peer is slow.
    frailty = 0.5 * (analysis in ("statsmodels", "event_rates"))
    scheme = pcjax.simulate.GridVisits(range(1, 11))
    design = pcjax.simulate.PanelDesign((100, 100), means, scheme, frailty)
    if analysis == "statsmodels":
        frames = [design(seed).to_frame() for seed in range(count)]
        return lambda: [_negative_binomial(_totals(frame)) for frame in frames], None
    one = {
        "rate test": lambda d: pcjax.compare(d, "group", "rate"),
        "mean_ratio": lambda d: pcjax.mean_ratio(d, "group", permutations=0),
        "fit_proportional_means": lambda d: pcjax.fit_proportional_means(d, "group"),
        "event_rates": lambda d: pcjax.event_rates(d, "group"),
    }[analysis]
    return lambda: pcjax.monte_carlo(design, one, count), None


def _totals(frame):
    by_id = frame.groupby("id")
    return by_id["count"].sum().values, by_id.group.first().values, by_id.time.max().values


def _negative_binomial(totals):
    from statsmodels.discrete.discrete_model import NegativeBinomial

    events, group, time = totals
    fit = NegativeBinomial(events, np.c_[np.ones(len(group)), group], exposure=time).fit(disp=0)
    return fit.params[1], fit.bse[1]


def imputations(count, peer=False):
    """500 subjects. The peer only fits, to data that were completed beforehand."""
    import pcjax

    frame = visits(500)
    if not peer:
        data = pcjax.read_panel(frame)
        return lambda: pcjax.impute_dropouts(data, "group", 10, imputations=count), None
    (events, group, time), rng = _totals(frame), np.random.default_rng(0)
    later = rng.poisson(rng.gamma(4 + events, 1 / (4 + time), (count, 500)) * (10 - time))
    return lambda: [_negative_binomial((events + n, group, np.full(500, 10))) for n in later], None


def power_law(n, peer=False):
    """The answer is the shape."""
    frame = event_rows(n)
    if not peer:
        import pcjax

        data = pcjax.read_events(frame)
        return lambda: pcjax.fit_process(data), lambda fit: np.exp(fit.coef[1])
    from surpyval.recurrent import CrowAMSAA

    rows = {"x": frame.time.values, "i": frame["id"].values, "c": 1 - frame.event.values}
    return lambda: CrowAMSAA.fit(**rows), lambda model: model.params[1]


def forecast(n):
    import pcjax

    data = pcjax.read_events(event_rows(n))
    return lambda: pcjax.fit_process(data, "x", frailty=True).forecast(1), None


def joint(n, shape, peer=False):
    """The peer is pcjax's own frailty model of the same events, which leaves the deaths out."""
    import pcjax

    data = pcjax.simulate.EventDesign(
        (n // 2, n // 2), lambda t: 1.5 * t**0.9, (2.0, 3.0), frailty=1.0, death_rate=(0.15, 0.45)
    )(0)
    if peer:
        return lambda: pcjax.fit_process(data, "group", shape, frailty=True, se="robust"), None
    return lambda: pcjax.fit_joint(data, "group", shape=shape), None


def check(n, peer=False):
    """The peer is pcjax's own reading of the file."""
    from click.testing import CliRunner

    import pcjax
    from pcjax.cli import main

    folder = tempfile.TemporaryDirectory()
    visits(n).to_csv(f"{folder.name}/visits.csv", index=False)
    if peer:
        return lambda: pcjax.read_panel(f"{folder.name}/visits.csv"), None
    return lambda: CliRunner().invoke(main, ["check", f"{folder.name}/visits.csv"]), None
