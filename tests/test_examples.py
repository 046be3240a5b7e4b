"""Each example finds what it says it does."""

import re
import runpy

import numpy as np
import pytest
from support import ROOT, close, within_error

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
    within_error(names["study"].rejection_rate(), 0.05, 2000)


CHECKS = {
    "cdisc": lambda names, _: close(names["events"].events_by_subject(), [1, 1, 0]),
    "instrument": lambda names, _: near(names["fit"], [1.125, 0.3]),
    "network": lambda names, _: near(names["effect"], [-1, 0, -1]),
    "new_contrast": size,
    "new_loss": lambda _, out: close(float(re.search(r"coverage\s+(\S+)", out)[1]), 0.95, 0, 0.02),
    "renewal_study": size,
    "sampler": sampled,
    "varying_coefficient": lambda names, _: near(names["fit"], [-1, 0.1]),
    "zero_inflated": immune,
}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys):
    CHECKS[path.stem](runpy.run_path(str(path)), capsys.readouterr().out)
