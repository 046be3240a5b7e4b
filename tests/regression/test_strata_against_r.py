"""Stratified fits and tests, against R's survival and mets. The times are untied, as mets needs."""

import numpy as np
import pandas as pd
import pytest
from support import close

import pcjax

pytestmark = pytest.mark.thorough


def trial():
    """Three strata, which differ in their events, their deaths and their censoring."""
    random, rows = np.random.default_rng(0), []
    for i in range(150):
        s, arm, x, u = i % 3, i % 2, random.normal(), random.gamma(2, 0.5)
        death, leaves = random.exponential(6 / (u * (1 + s))), random.uniform(1, 3 + 2 * s)
        end = min(death, leaves)
        events = np.sort(
            random.uniform(0, end, random.poisson(u * end * np.exp(s / 2 - arm / 2 + x / 4)))
        )
        for number, (start, stop) in enumerate(zip([0, *events], [*events, end]), 1):
            last = stop == end
            rows.append(
                (i, start, stop, int(not last), int(last and death < leaves), number, s, arm, x)
            )
    return pd.DataFrame(
        rows, columns=["id", "start", "stop", "event", "died", "number", "s", "arm", "x"]
    )


@pytest.fixture(scope="module")
def data():
    options = {"time": "stop", "start": "start", "died": "died", "covariates": ["s", "arm", "x"]}
    return pcjax.read_events(trial(), **options)


def test_ghosh_lin(data):
    """mets 1.3.2: recreg(... ~ arm + x + strata(s) + cluster(id), cens.model = ~strata(s))"""
    options = {"estimator": "ghosh_lin", "se": "uncorrected"}
    model = pcjax.fit_proportional_rates(data, "arm + x + strata(s)", **options)
    close(model.coef, [-0.5542177084, 0.16050146148], 1e-7)

    close(model.stderr, [0.1632273449, 0.07609653404], 2e-3)


@pytest.mark.parametrize(
    ("clock", "coef", "stderr"),
    [
        ("total", [-0.3506618410, 0.1559488758], [0.1219362448, 0.0639676745]),
        ("gap", [-0.3624134196, 0.14998790618], [0.1349104671, 0.06835699653]),
    ],
)
def test_event_order(data, clock, coef, stderr):
    """survival 3.5.3: coxph(... ~ arm + x + strata(s, number), cluster = id, ties = "breslow")"""
    model = pcjax.fit_event_order(data, "arm + x + strata(s)", clock)
    close([model.coef, model.stderr], [coef, stderr], 1e-7)


def test_logrank(data):
    """survdiff(Surv(stop, event) ~ arm + strata(s)), of the first rows"""
    first = data.first_event()
    found = pcjax.survival.logrank(first.time, first.event, first["arm"], strata=first["s"])
    close(found.statistic, 8.256033106, 1e-9)
