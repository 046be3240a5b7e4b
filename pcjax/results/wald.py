"""Wald's test of named estimates, or of combinations of them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError
from pcjax._core.failure import require
from pcjax._core.names import find_name
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, ArrayLike, Flag
from pcjax._numerics.distributions import hotelling_sf
from pcjax._numerics.linalg import quadratic_form
from pcjax.results.hypothesis import HypothesisTest

Terms: TypeAlias = str | Sequence[str] | ArrayLike | None


@kernel()
def _statistic(distance: Array, cov: Array) -> Array:
    return quadratic_form(distance, cov)


def combinations(names: Sequence[str], terms: Terms) -> np.ndarray:
    """A row for each combination to test. A factor's name stands for all its levels."""
    rows = np.eye(len(names))
    terms = [terms] if isinstance(terms, str) else terms
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        stems = [":".join(part.split("[")[0] for part in name.split(":")) for name in names]
        known = list(dict.fromkeys([*names, *stems]))
        wanted = [find_name(term, known, "term") for term in terms]
        rows = rows[[name in wanted or stem in wanted for name, stem in zip(names, stems)]]
    elif terms is not None:
        rows = np.atleast_2d(np.asarray(terms, float))
    if not len(rows) or rows.shape[1] != len(names) or np.linalg.matrix_rank(rows) < len(rows):
        raise ValueError(f"terms needs independent rows with a column for each of {names}.")
    return rows


def wald_test(distance: Array, cov: Array, df: Array | None, converged: Flag) -> HypothesisTest:
    """For estimates at this `distance` from the null, whose `cov` has `df` degrees of freedom."""
    size, statistic = len(distance), to_host(_statistic(distance, cov))
    if is_concrete(statistic) and np.isnan(statistic):
        kind = "a singular" if np.isfinite(cov).all() else "no known"
        raise DataError(f"These coefficients have {kind} covariance. Test fewer of them.")
    if df is not None:
        require(df > size - 1, "There are too few clusters to test so many terms at once.")
    pvalue = hotelling_sf(statistic, size, df)
    return to_host(
        HypothesisTest(
            method="wald", statistic=statistic, df=size, pvalue=pvalue, converged=converged
        )
    )
