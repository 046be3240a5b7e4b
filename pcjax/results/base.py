"""What all results share: a table, a readable repr, a plot and a saved form."""

import contextlib
import copy
import functools
import importlib
import pickle
from collections.abc import Mapping, Sequence
from html import escape
from typing import Self, TypeVar

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.errors import ConvergenceWarning, warn
from pcjax._core.failure import nan_unless
from pcjax._core.files import FilePath
from pcjax._core.limits import TIE
from pcjax._core.terminal import printable
from pcjax._core.tree import Tree, field_names, is_concrete, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag, Scalar

T = TypeVar("T", bound="Result")
D = TypeVar("D")


_MOST_ROWS = 60


def html_tables(tables: Mapping[str, pd.DataFrame]) -> str:
    """Each table under its heading. The classes stop a dollar sign from starting a formula."""
    parts = []
    for heading, table in tables.items():
        cells = table.to_html(
            float_format="{:.4g}".format, na_rep="", border=0, max_rows=_MOST_ROWS
        )
        parts.append(f"<p><strong>{escape(heading)}</strong></p>{'' if table.empty else cells}")
    return printable(f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>')


class Result(Tree):
    """The base of every fit and test."""

    # What it estimates, where the data leave that in doubt. They are printed and saved with it.
    _notes: tuple[str, ...] = transient(())

    def _noting(self, notes: Sequence[str]) -> Self:
        return self._replace(_notes=tuple(dict.fromkeys((*notes, *self._notes)))) if notes else self

    def summary(self) -> pd.DataFrame:
        """The result as a data frame."""
        raise NotImplementedError

    def save(self, path: FilePath) -> None:
        """Write the result as versioned JSON, which `pcjax.load` reads back."""
        importlib.import_module("pcjax.storage.documents").save(self, path)

    def __copy__(self) -> Self:
        return _rebuilt(type(self), vars(self))

    def __deepcopy__(self, memo: dict) -> Self:
        """What it keeps of its data and its model never changes, so the copy shares that."""
        shared, own = field_names(self, "transient"), vars(self)
        fields = {n: x if n in shared else copy.deepcopy(x, memo) for n, x in own.items()}
        return _rebuilt(type(self), fields)

    def __reduce__(self) -> tuple:
        """By cloudpickle, which takes a user's functions. A traced one is left, as on saving."""
        kept = (*field_names(self, None), *field_names(self, "static"))
        fields = {name: cloudpickle.dumps(getattr(self, name)) for name in kept}
        for name in field_names(self, "transient"):
            with contextlib.suppress(TypeError, pickle.PicklingError):
                fields[name] = cloudpickle.dumps(getattr(self, name))
        return _unpickled, (type(self), fields)

    def _heading(self) -> str:
        return type(self).__name__

    def _is_single(self) -> bool:
        """False for the stack of results that vmap or a study returns."""
        return np.ndim(getattr(self, "converged", True)) == 0

    def _tables(self) -> dict[str, pd.DataFrame]:
        """What is shown, by heading."""
        failed = "" if getattr(self, "converged", True) else "  [DID NOT CONVERGE]"
        return {f"{self._heading()}{failed}": self.summary()}

    def _shown(self) -> dict[str, pd.DataFrame]:
        notes = "\n".join(f"Note: {note}" for note in self._notes)
        return self._tables() | ({notes: pd.DataFrame()} if notes else {})

    def __repr__(self) -> str:
        if not (is_concrete(self) and self._is_single()):
            return Tree.__repr__(self)
        parts = (
            f"{heading}\n{table.to_string(float_format='{:.6g}'.format, na_rep='')}"
            if len(table)
            else heading
            for heading, table in self._shown().items()
        )
        return printable("\n\n".join(parts))

    def _repr_html_(self) -> str | None:
        return html_tables(self._shown()) if is_concrete(self) and self._is_single() else None


def _rebuilt(kind: type[T], fields: Mapping[str, object]) -> T:
    result = object.__new__(kind)
    vars(result).update(fields)
    return result


def _unpickled(kind: type[T], fields: Mapping[str, bytes]) -> T:
    """Users' pickles name this function, so it must stay here."""
    return _rebuilt(kind, {name: pickle.loads(data) for name, data in fields.items()})


def nan_if_failed(result: T, *valid: Flag) -> T:
    """Under a trace, NaN throughout if the result did not converge or an input is not `valid`."""
    if is_concrete(result, valid):
        return result
    ok = functools.reduce(jnp.logical_and, valid, getattr(result, "converged", True))
    fields = nan_unless(ok, {name: getattr(result, name) for name in field_names(result, None)})
    return result._replace(**fields | ({"converged": ok} if "converged" in fields else {}))


def as_frame(
    columns: Mapping[str, ArrayLike], index: Sequence[object] | Array, name: str
) -> pd.DataFrame:
    return pd.DataFrame(
        {key: np.asarray(x) for key, x in columns.items()}, pd.Index(index, name=name)
    )


def draw(plot: str, result: object, ax: Axes | None, **options: object) -> Axes:
    """Hand a result to the presentation layer, which loads matplotlib on first use."""
    module, _, name = plot.rpartition(".")
    drawing = getattr(importlib.import_module(f"pcjax.present._{module or 'plots'}"), name)
    return drawing(result, ax, **options)


def check_converged(converged: Flag, what: str, remedy: str) -> None:
    if is_concrete(converged) and not np.all(converged):
        message = f"{what} did not converge, so do not rely on the result. {remedy}"
        warn(message, ConvergenceWarning)


def kept_data(kept: D | None) -> D:
    """What a result holds of its data, for a method that reads them again."""
    if kept is None:
        raise ValueError(
            "This needs the data, which a saved fit, or one returned from jit, does not keep. "
            "Fit again."
        )
    return kept


def warn_if_past(t: ArrayLike, end: Scalar | None) -> None:
    """For a curve that is only held flat after the `end` of its data."""
    if end is not None and is_concrete(t, end):
        latest = np.nanmax(np.asarray(t, float), initial=0)
        if np.ndim(end) == 0 and latest > end * (1 + TIE):
            warn(
                f"The data end at time {end:g}, so they say nothing about {latest:g}. The curve is "
                "only held flat after that. To look ahead, use fit_process."
            )
