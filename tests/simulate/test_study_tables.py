"""A study's frame, and studies of curves."""

import functools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import close

import pcjax
from pcjax import simulate

pytestmark = pytest.mark.thorough
TIMES = np.array([1.0, 2.0])


def design(rate):
    return simulate.PanelDesign((40,), lambda t: rate * t, simulate.GridVisits([1, 2, 3]))


def analysis(data):
    return {"step": pcjax.fit_mean(data, "pseudo"), "line": pcjax.fit_mean(data, basis="linear")}


@functools.cache
def curves():
    return pcjax.monte_carlo(design, analysis, 20, sweep={"rate": [1.0, 2.0]})


def test_curves_are_summarised_at_times(tmp_path):
    study = curves()
    fits = [analysis(design(2.0)(simulate.replicate_key(0, i))) for i in range(20)]
    table = study.summary(lambda t, rate: rate * t, times=TIMES)
    found = table.query("rate == 2 and term == 't=2'").set_index(["result", "metric"]).value
    close(found["step", "bias"], np.mean([fit["step"](2.0) for fit in fits]) - 4)
    lower, upper = np.transpose([fit["line"].band(2.0) for fit in fits])
    close(found["line", "coverage"], np.mean((lower <= 4) & (upper >= 4)))
    close(study.to_frame(TIMES).query("rate == 2")["line.lower[t=2]"], lower)
    study.save(tmp_path / "study.json")
    again = pcjax.load(tmp_path / "study.json").summary(
        lambda rate: lambda t: rate * t, times=TIMES
    )
    assert again.equals(table)
    close(study.summary(np.sqrt, times=[1]).value[0], study.summary(1.0, times=[1]).value[0])
    assert "t=3" in repr(study) and "<table" in study._repr_html_()


def test_curves_are_drawn_with_the_truth():
    ax = curves().plot(Figure().subplots(), truth=lambda t, rate: rate * t)
    (mean, truth), (_, _, times, values) = ax.lines[-2:], list(curves().curves())[-1]
    close(mean.get_xydata().T, [times, values.mean(0)])
    close(truth.get_ydata(), 2 * times)


def test_the_frame_has_a_row_per_replicate():
    def outcome(u):
        model = {"names": None, "estimate": u[:2], "stderr": u[2:]}
        return {"model": model, "log": jax.numpy.log(u[0] - 0.2), "table": u.reshape(2, 2)}

    with pytest.warns(pcjax.ConvergenceWarning):
        study = pcjax.monte_carlo(
            lambda failed: lambda key: failed * jax.random.uniform(key, (4,)),
            outcome,
            30,
            sweep={"failed": [1.0, 2.0]},
        )
    frame = study.to_frame()
    assert frame.failed_.tolist() == [1] * 30 + [2] * 30 and frame.replicate.tolist() == 2 * [
        *range(30)
    ]
    assert frame.failed.tolist() == frame.log.isna().tolist() and frame.failed.any()
    close(frame["model.stderr[1]"][30:], study.results[1]["table"][:, 1, 1])
    close(frame["table[1,1]"], frame["model.stderr[1]"])
