"""Each example finds what it says it does."""

import re
import runpy

import numpy as np
import pytest
from support import ROOT, close, within_error

from pcjax import monte_carlo

pytestmark = pytest.mark.thorough
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def near(fit, truth):
    assert fit.converged and (np.abs(fit.coef - truth) < 3 * fit.coefficients.stderr).all()


def sampled(names, _):
    close(np.mean(names["draws"], 0), names["fit"].params, 0.02)
    close(np.std(names["draws"], 0), names["fit"].stderr, 0.25)


def immune(names, _):
    """The immune are among the subjects with no events, and are most of them."""
    eventless = np.mean(names["data"].events_by_subject() == 0)
    assert 0.8 * eventless < names["fit"].params["immune"] < eventless


def size(names, _):
    assert names["study"].failures == 0
    within_error(names["study"].rejection_rate(), 0.05, names["study"].replicates)


def covers(terms, naive=None):
    def check(names, _):
        study, table = names["study"], names["table"]
        coverage = table.set_index("term" if "term" in table else "result").coverage
        assert study.failures == 0 and (naive is None or coverage[naive] < 0.88)
        for term in terms:
            within_error(coverage[term], 0.95, study.replicates)

    return check


def prints_its_coverage(names, printed):
    coverage = float(re.search(r"coverage\s+(\S+)", printed)[1])
    close(coverage, 0.95, 0, 0.02 * np.sqrt(1000 / names["study"].replicates))


def band_covers(names, _):
    study = names["study"]
    within_error(study.results["simultaneous"].mean(), 0.95, study.replicates)
    assert study.failures == 0 and study.results["pointwise"].mean() < 0.88


def selects(names, _):
    kept = names["study"].results["kept"].mean(0)
    assert names["study"].failures == 0 and (kept[:3] > 0.95).all() and (kept[3:] < 0.7).all()


CHECKS = {
    "cdisc": lambda names, _: close(names["events"].events_by_subject(), [1, 1, 0]),
    "instrument": lambda names, _: near(names["fit"], [1.125, 0.3]),
    "cross_fitted_network": covers(["beta"]),
    "informative_visits": covers(["weighted"], naive="unweighted"),
    "lasso": selects,
    "lognormal_frailty": covers(["effect", "sd"]),
    "single_index": covers(["index[0]", "index[1]", "index[2]"]),
    "two_classes": covers(["effect", "shares[0]", "levels[0]", "levels[1]"]),
    "new_contrast": size,
    "new_loss": prints_its_coverage,
    "renewal_study": size,
    "sampler": sampled,
    "two_types": covers(["mild", "severe", "difference"]),
    "varying_coefficient": band_covers,
    "yes_or_no": covers(["mixed"], naive="as counts"),
    "zero_inflated": immune,
}


@pytest.mark.parametrize("share", [0.2, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, share, capsys, monkeypatch):
    """CI runs a share of each study's replicates, and the long simulations run them all."""
    study = {}

    def shortened(design, analysis, replicates):
        study["study"] = monte_carlo(design, analysis, round(share * replicates))
        return study["study"]

    monkeypatch.setattr("pcjax.monte_carlo", shortened)
    text = path.read_text("utf-8")
    assert len(text.splitlines()) < 50 and "._" not in text
    CHECKS[path.stem](runpy.run_path(str(path)) | study, capsys.readouterr().out)
