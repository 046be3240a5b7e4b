"""What must change nothing, for every method in the catalogue."""

import contextlib
import inspect

import api_listing
import jax
import numpy as np
import pandas as pd
import pytest
from catalogue import FORMULA, METHODS, data_for
from support import bladder_frame, close, compiles_nothing, quiet, read

import pcjax
from pcjax.regression import ProportionalRates

pytestmark = quiet
METHOD_PACKAGES = (
    "mean comparison regression reverse gaps current_status survival events ratio trials processes "
    "joint"
)
# What methods are built from, and what only restates a result.
PARTS = (
    "shared_times at_risk death_probabilities fit_rates isotonic_mean mean_model product_limit "
    "reverse_moments solve_mean with_knots CurveFit.band Refit.band "
    "as_gaps at_changing_rates warn_if_dependent curve_df nested_column deaths_differ "
    "Estimates.wald_test JointFit.band"
)

# So each size has its own program.
SEE_THE_DATA_AS_GIVEN = ("estimate", "Estimate.", "marginal", "cross_validate", "contrast_test")


def test_the_catalogue_is_complete():
    wanted = set()
    for _, value in api_listing.public_objects():
        if inspect.isclass(value):
            for name, _ in api_listing.members(value):
                inherited = name not in vars(value) and (
                    name == "wald_test" or value is ProportionalRates
                )
                if name.endswith(("band", "_test", "goodness_of_fit")) and not inherited:
                    wanted.add(f"{value.__name__}.{name}")
        elif (
            inspect.isfunction(value) and value.__module__.split(".")[1] in METHOD_PACKAGES.split()
        ):
            wanted.add(value.__name__)
    left_out = wanted - set(PARTS.split()) - {name.split()[0] for name in METHODS}
    assert not left_out
    declared = {name.split()[0] for name in pcjax.supported().index if "." not in name}
    assert declared <= {name.split()[0] for name in METHODS}


@pytest.mark.parametrize("name", METHODS)
def test_invariances(name):
    frame, method, data = bladder_frame(), METHODS[name], data_for(name)
    expected = method.analysis(data, 1.0)
    with compiles_nothing():
        close(method.analysis(data, 1.0), expected, 0, 0)

    def same(other, unit=1.0, expected=expected):
        close(method.analysis(other, unit), expected, method.rtol, 1e-9)

    relabelled = frame.sample(frac=1, random_state=0).assign(
        id=lambda f: "p" + (f["id"] * 37 % 211).astype(str)
    )
    if not method.named_groups:
        relabelled["treatment"] = relabelled["treatment"].str[::-1]
    same(method.load(relabelled))

    unit = 0.1 / 3
    rescaled = method.load(frame.assign(time=frame.time * unit, followup=frame.followup * unit))
    longer = method.load(pd.concat([frame, frame[frame["id"] == 9].assign(id=999)]))
    with contextlib.nullcontext() if name.startswith(SEE_THE_DATA_AS_GIVEN) else compiles_nothing():
        same(rescaled, unit)
        same(longer.with_weights(longer.ids != "999"))
    doubled = data.with_weights(1 + (data.ids == "9"))
    if method.weighted:
        same(doubled, expected=method.analysis(longer, 1.0))
    else:
        with pytest.raises(pcjax.DataError, match="weights of 0 or 1"):
            method.analysis(doubled, 1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("name", METHODS)
def test_vmap_under_jit_equals_a_loop_and_a_negative_weight_gives_nan(name):
    method, data = METHODS[name], data_for(name)
    choices = [1.0, 2.0] if method.weighted else [0.0, 1.0, 1.0]
    weights = np.random.default_rng(0).choice(choices, (3, 116))
    weights[2, 5] = -1
    mapped = jax.jit(jax.vmap(lambda d, w: method.analysis(d.with_weights(w), 1.0), (None, 0)))(
        data, weights
    )
    looped = [method.analysis(data.with_weights(w), 1.0) for w in weights[:2]]
    close(mapped[:2], looped, method.rtol, 1e-9)
    assert np.isnan(mapped[2]).all()


def test_a_second_file_of_similar_size_compiles_nothing():
    def analyse(frame):
        data = read(frame)
        return (
            pcjax.compare(data, "treatment"),
            pcjax.fit_mean(data)(3),
            pcjax.fit_proportional_means(data, FORMULA).summary(),
        )

    frame = bladder_frame()
    analyse(frame)
    with compiles_nothing():
        analyse(frame[frame["id"] > 8].assign(treatment=lambda f: f.treatment.str.upper()))
