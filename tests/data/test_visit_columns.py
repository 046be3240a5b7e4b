"""Tables by visit, and types of event, in data that are made from arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import close

import pcjax
from pcjax import DataError, PanelData

RNG = np.random.default_rng(0)
TIMES, DOSE = np.arange(1.0, 6), RNG.uniform(1, 3, (60, 5))
SEEN, COUNT = RNG.uniform(size=(60, 5)) < 0.8, RNG.poisson(DOSE)
SEEN[:, -1] = True


def made(times=TIMES, count=COUNT, seen=SEEN, dose=DOSE):
    dose = dose + np.where(SEEN, 0, np.nan)
    return PanelData.from_arrays(times, count, seen, visit_covariates={"dose": dose})


def from_a_file():
    subject, visit = np.nonzero(SEEN)
    columns = {"id": subject, "time": TIMES[visit], "count": COUNT[SEEN], "dose": DOSE[SEEN]}
    return pcjax.read_panel(pd.DataFrame(columns | {"arm": np.array(["a", "b"])[subject % 2]}))


@pytest.mark.parametrize("traced", ["times", "count", "seen", "dose"])
def test_rows_line_up_whatever_is_traced(traced):
    def sums(given):
        data = made(**given)
        visits = data.visits
        return visits.per_subject(jnp.log(data.per_visit("dose")) * visits.count * visits.time)

    given = {traced: {"times": TIMES, "count": COUNT, "seen": SEEN, "dose": DOSE}[traced]}
    expected = (np.log(DOSE) * COUNT * TIMES * SEEN).sum(1)
    close(sums(given), expected)
    close(jax.jit(sums)(given), expected)
    if traced == "dose":
        slopes = jax.jit(jax.grad(lambda given: sums(given).sum()))(given)
        close(slopes["dose"], COUNT * TIMES * SEEN / DOSE)


def test_the_order_of_traced_rows_is_the_same_on_any_grid():
    known, traced = jax.jit(lambda seen: made(seen=seen))(SEEN), jax.jit(made)(TIMES, seen=SEEN)
    close(known.visits.count, (COUNT * SEEN).ravel())
    for name in ("time", "start", "count", "total", "subject", "mask", "last"):
        close(getattr(traced.visits, name), getattr(known.visits, name))


def test_a_files_columns_and_a_subset():
    data = from_a_file()
    close(data.per_visit("dose"), DOSE[SEEN])
    in_b = np.nonzero(SEEN)[0] % 2 == 1
    assert list(data.per_visit("arm") == "b") == list(in_b)
    assert list(jax.jit(lambda d: d.per_visit("arm") == "b")(data)) == list(in_b)
    for each in (data, made(), jax.device_get(jax.jit(made)(TIMES))):
        close(each.subset(np.arange(60) % 2 == 1).per_visit("dose"), DOSE[SEEN][in_b])
    close(made().to_frame()["dose"], DOSE[SEEN])


@pytest.mark.thorough
def test_a_regression_takes_it_as_it_takes_a_files():
    def fit(data):
        return pcjax.fit_proportional_rates(data, "np.log(dose)").estimates()

    expected = fit(from_a_file())
    for found in (fit(made()), jax.jit(lambda count: fit(made(count=count)))(COUNT)):
        close([found.value, found.stderr], [expected.value, expected.stderr])


def test_types_of_event():
    def tallies(count):
        data = made(count={"mild": count, "severe": count // 2})
        parts = data.select_type("mild"), data.select_type("severe"), data
        return [
            part.visits.per_subject(part.visits.count * part.per_visit("dose")) for part in parts
        ]

    expected = [(x * DOSE * SEEN).sum(1) for x in (COUNT, COUNT // 2, COUNT + COUNT // 2)]
    close(tallies(COUNT), expected)
    close(jax.jit(tallies)(COUNT), expected)


def test_bad_tables():
    with pytest.raises(DataError, match="'dose' is inf for subject number 0"):
        made(dose=DOSE * np.inf)
    assert not jax.jit(made)(dose=DOSE * np.inf).valid
    with pytest.raises(DataError, match=r"'dose' has shape \(60,\)"):
        PanelData.from_arrays(TIMES, COUNT, visit_covariates={"dose": DOSE[:, 0]})
    with pytest.raises(DataError, match="Rename one"):
        PanelData.from_arrays(TIMES, COUNT, None, {"z": DOSE[:, 0]}, visit_covariates={"z": DOSE})
    with pytest.raises(DataError, match="all of one shape"):
        made(count={"a": COUNT, "b": COUNT[1:]})
    with pytest.raises(DataError, match="per_visit"):
        made()["dose"]
