"""What must change nothing, for every family of methods."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import bladder_frame, close, quiet, read

import pcjax

pytestmark = quiet
FORMULA = "number + size + treatment"


def numbers(result, *names):
    return jax.numpy.hstack([getattr(result, name) for name in names])


def comparison(method):
    return lambda data, unit: numbers(pcjax.compare(data, "treatment", method), "statistic")


def curve(basis):
    return lambda data, unit: pcjax.fit_mean(data, basis=basis)(unit * np.array([6.0, 24, 50]))


PANEL = {
    "step": curve("step"),
    "spline": curve("spline"),
    "unequal_visits": comparison("unequal_visits"),
    "visit_adjusted": comparison("visit_adjusted"),
    "regression": lambda data, unit: numbers(
        pcjax.fit_proportional_means(data, FORMULA), "coef", "stderr"
    ),
    "rate": comparison("rate"),
    "reverse": lambda data, unit: numbers(pcjax.fit_reverse_mean(data).curve, "coef"),
    "transformation": lambda data, unit: numbers(
        pcjax.fit_transformation(data, "number", history=6 * unit), "coef", "stderr"
    ),
}
GAPS = {
    "koziol_green": lambda data, unit: numbers(pcjax.koziol_green_test(data), "statistic", "beta"),
    "gap_fit": lambda data, unit: numbers(pcjax.gap_fit_test(data), "statistic", "observed"),
}


def load(name, frame):
    if name in PANEL:
        return read(frame)
    return pcjax.read_gaps(frame.assign(event=frame["count"] > 0), time="time")


@pytest.mark.parametrize("name", PANEL | GAPS)
def test_invariances(name):
    frame, analysis = bladder_frame(), (PANEL | GAPS)[name]
    data = load(name, frame)
    expected = analysis(data, 1.0)

    relabelled = frame.sample(frac=1, random_state=0).assign(
        id=lambda f: "p" + (f["id"] * 37 % 211).astype(str)
    )
    if name != "regression":  # whose coefficients are against the first label
        relabelled["treatment"] = relabelled["treatment"].str[::-1]
    close(analysis(load(name, relabelled), 1.0), expected, 1e-6, 1e-9)

    unit = 0.1 / 3
    close(
        analysis(
            load(name, frame.assign(time=frame.time * unit, followup=frame.followup * unit)), unit
        ),
        expected,
        1e-6,
        1e-9,
    )

    longer = load(name, pd.concat([frame, frame[frame["id"] == 9].assign(id=999)]))
    close(analysis(longer.with_weights(longer.ids != "999"), 1.0), expected, 1e-6, 1e-9)
    close(
        analysis(longer, 1.0), analysis(data.with_weights(1 + (data.ids == "9")), 1.0), 1e-6, 1e-9
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n in ("transformation", "rate", "spline")))
        for n in PANEL | GAPS
    ],
)
def test_vmap_under_jit_equals_a_loop(name):
    data, analysis = load(name, bladder_frame()), (PANEL | GAPS)[name]
    weights = 1.0 * np.random.default_rng(0).integers(1, 3, (2, 116))
    mapped = jax.jit(jax.vmap(lambda d, w: analysis(d.with_weights(w), 1.0), (None, 0)))(
        data, weights
    )
    close(mapped, [analysis(data.with_weights(w), 1.0) for w in weights], 1e-6, 1e-9)


def test_a_second_file_of_similar_size_compiles_nothing(caplog):
    def analyse(frame):
        data = read(frame)
        return (
            pcjax.compare(data, "treatment"),
            pcjax.fit_mean(data)(3),
            pcjax.fit_proportional_means(data, FORMULA).summary(),
        )

    frame = bladder_frame()
    analyse(frame)
    with jax.log_compiles():
        analyse(frame[frame["id"] > 8].assign(treatment=lambda f: f.treatment.str.upper()))
    assert "Compiling" not in caplog.text
