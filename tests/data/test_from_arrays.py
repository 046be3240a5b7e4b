import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import close

import pcjax
from pcjax import DataError, GapData, PanelData

TIME, COUNT = np.array([[1, 3, np.nan], [0, 2, 5]]), np.array([[2, 1, -9], [0, 0, 4]])
MASK = np.isfinite(TIME)
ARRAYS = {"time": TIME, "count": COUNT, "mask": MASK}


def test_arrays_give_what_the_reader_gives_whatever_is_traced():
    more = {"covariates": {"arm": [1, 0]}, "levels": {"arm": ["x", "y"]}}
    more |= {"followup": [4, 6], "died": [1, 0]}
    rows = {"id": [0, 0, 1, 1], "time": [1.0, 3, 2, 5], "count": [2, 1, 0, 4], "arm": list("yyxx")}
    rows |= {"followup": [4.0, 4, 6, 6], "died": [1, 1, 0, 0]}
    for traced in ([], ["count"], ["count", "mask"], list(ARRAYS)):
        build = jax.jit if traced else lambda f: f
        data = build(lambda given: PanelData.from_arrays(**ARRAYS | given, **more))(
            {name: ARRAYS[name] for name in traced}
        )
        pd.testing.assert_frame_equal(data.to_frame(), pd.DataFrame(rows), check_dtype=False)
        kept = np.asarray(data.visits.mask)
        close([data.visits.start[kept], data.visits.total[kept]], [[0, 1, 0, 2], [2, 3, 0, 4]])
        assert data.valid and data.indicator("arm", "y").tolist() == [1, 0]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"mask": np.ones((2, 3))}, "subject number 0, column 2.*mask="),
        ({"count": COUNT + 0.5}, "whole numbers"),
        ({"time": TIME[:, [1, 0, 2]]}, "time is 1.0 for subject number 0, column 1"),
        ({"time": TIME - 1}, "positive, finite time"),
        ({"followup": np.array([2, 9])}, "before the last visit"),
        ({"died": np.array([0, 2])}, "died is 2.0 for subject number 1"),
        ({"covariates": {"x": np.array([np.nan, 1])}}, "x is nan"),
    ],
)
def test_a_fault_raises_or_under_a_trace_spoils_the_data(change, message):
    with pytest.raises(DataError, match=message):
        PanelData.from_arrays(**ARRAYS | change)
    assert not jax.jit(lambda given: PanelData.from_arrays(**ARRAYS | given).valid)(change)


def test_labels_and_shapes_are_checked():
    with pytest.raises(DataError, match="Number its levels"):
        PanelData.from_arrays(**ARRAYS, covariates={"g": [1, 2]}, levels={"g": ["a", "b"]})
    with pytest.raises(DataError, match="Match them"):
        PanelData.from_arrays(TIME.T, COUNT)


def test_a_fit_is_differentiable_in_the_counts_and_times():
    def rate(time, count):
        return pcjax.fit_rate_average(PanelData.from_arrays(time, count))(1.0)

    close(
        np.ravel(jax.jit(jax.grad(rate, (0, 1)))(jnp.array([[2.0]]), jnp.array([[4.0]]))), [-1, 0.5]
    )


def test_gaps():
    gap, event = np.array([[2.0, 3, 99], [6, 99, 99]]), np.array([[1, 1, 1], [0, 1, 1]])
    more = {"covariates": {"g": [1, 0]}, "levels": {"g": ["a", "b"]}, "followup": [9, 6]}
    for build in (lambda f: f, jax.jit):
        data = build(lambda gap: GapData.from_arrays(gap, event, gap < 99, **more))(gap)
        assert data.until(8).to_frame().iloc[:, :3].values.tolist() == [
            [0, 2, 1],
            [0, 3, 1],
            [0, 3, 0],
            [1, 6, 0],
        ]
        assert list(data["g"]) == ["b", "a"]
    with pytest.raises(DataError, match="subject number 1, column 1.*censored"):
        GapData.from_arrays(gap, event)


def test_a_visit_scheme_of_ones_own():
    def scheme(key, n):
        times = jnp.round(jax.random.uniform(key, (n, 4), maxval=5))  # unsorted, tied, some at 0
        return times, times != 3, 7.0

    schemes = scheme, lambda key, n: np.array([1.5, 2.5])
    data = pcjax.simulate.PanelDesign((4000, 9), lambda t: t**2, schemes)(0)
    frame = data.to_frame().assign(total=lambda f: f.groupby("id")["count"].cumsum())
    own = frame[frame.group == 0]
    close(own.groupby("time").total.mean(), [1, 4, 16, 25], 0.06)
    assert not own.duplicated(["id", "time"]).any() and set(frame.followup) == {7, 2.5}
