import numpy as np
import pytest
from scipy import optimize
from support import close, real

import pcjax
from pcjax import behrens_fisher_test

pytestmark = pytest.mark.thorough


@pytest.fixture
def mice():
    return pcjax.read_panel(real("mice.csv"), count="tumor")


def test_npmle_reference_values(mice):
    fits = pcjax.fit_current_status(mice, by="environment")
    close(
        fits["conventional"]([380, 381, 477, 515, 650, 698, 775, 779]),
        [0, 1 / 6, 2 / 9, 8 / 35, 1 / 3, 5 / 12, 1 / 2, 2 / 3],
    )
    close(fits["germfree"]([546, 692, 710, 888, 1008]), [1 / 2, 2 / 3, 3 / 4, 5 / 6, 1])
    assert fits["germfree"].band([1008], draws=50)[1] == 1


def test_reference_values(mice):
    with pytest.warns(pcjax.AssumptionWarning, match="Only 11 subjects in group 'germfree'"):
        test = behrens_fisher_test(mice, "environment", draws=5000)
    close([test.effect, test.horizon], [0.618353, 761])
    close([test.stderr, test.centre], [0.0831, 0.452], 0, 0.004)
    close(behrens_fisher_test(mice, "environment", horizon=886.0).effect, 0.587103)
    printed = behrens_fisher_test(mice, "environment", "printed", draws=5000)
    close(printed.effect, 0.628770)
    close(printed.stderr, 0.0958, 0, 0.004)


def test_swapping_the_groups_mirrors_the_result():
    data = pcjax.simulate.CurrentStatusDesign(sizes=(50, 50), scales=(1.0, 0.5), latest=(2, 4))(0)
    test, swapped = (behrens_fisher_test(data, "group", order=order) for order in ([0, 1], [1, 0]))
    close(
        [swapped.effect, swapped.z, *swapped.interval()],
        [1 - test.effect, -test.z, *(1 - np.flip(test.interval()))],
    )


def test_other_data_are_refused():
    with pytest.raises(pcjax.DataError, match="subject '.*' has .* visits"):
        behrens_fisher_test(pcjax.datasets.bladder(), "treatment")
    with pytest.raises(pcjax.DataError, match="two groups"):
        behrens_fisher_test(pcjax.simulate.CurrentStatusDesign(sizes=(9, 9, 9))(0), "group")


def test_fits_and_the_effect_match_plain_versions():
    data = pcjax.simulate.CurrentStatusDesign(sizes=(50, 50), scales=(1.0, 0.5), latest=(2, 4))(0)
    frame, fits = data.to_frame().sort_values("time"), pcjax.fit_current_status(data, by="group")
    first, second = curves = [
        np.append(0, optimize.isotonic_regression(own["count"]).x)[
            np.searchsorted(own.time, frame.time, "right")
        ]
        for _, own in frame.groupby("group")
    ]
    close([fit(frame.time) for fit in fits.values()], curves)
    later, earlier = (
        (1 - first) * np.diff(second, prepend=0),
        (1 - second) * np.diff(first, prepend=0),
    )
    close(behrens_fisher_test(data, "group", "printed").effect, later.sum())
    close(
        behrens_fisher_test(data, "group", horizon=1.0).effect,
        0.5 + (later - earlier)[frame.time <= 1].sum() / 2,
    )
