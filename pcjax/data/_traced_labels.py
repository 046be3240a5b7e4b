"""A traced covariate that can be compared with its labels.

Under a trace a text column is an array of codes. JAX does not compare arrays with text, so Python
would call `data["arm"] != "placebo"` plain True, and the fit would be of another model.
"""

import functools
from collections.abc import Callable

import jax

from pcjax._core.errors import DataError
from pcjax._core.jax_internals import is_tracer
from pcjax._core.names import find_name
from pcjax._core.types import Array, PyTree

_REARRANGING = ("__getitem__", "reshape", "ravel", "flatten", "repeat", "take", "astype", "copy")


@functools.lru_cache(maxsize=256)
def _knowing(tracer: PyTree, name: str, labels: tuple[str, ...] | None) -> type:
    """This kind of tracer, with a column's labels. To JAX it is a tracer like any other."""

    def code_of(label: object) -> object:
        if not isinstance(label, str):
            return label
        if labels is None:
            raise DataError(f"Column {name!r} holds numbers. Compare it with one, not {label!r}.")
        return labels.index(find_name(label, labels, f"value of {name!r} called"))

    def comparing(method: str) -> Callable:
        return lambda self, other: getattr(tracer, method)(self, code_of(other))

    def rearranging(method: str) -> Callable:
        def call(self: jax.Array, *arguments: object, **options: object) -> Array:
            plain = getattr(self + 0, method)(*arguments, **options)
            return with_labels(plain, name, labels)

        return call

    members = {method: comparing(method) for method in ("__eq__", "__ne__")}
    members |= {method: rearranging(method) for method in _REARRANGING}
    return type(tracer)(
        tracer.__name__, (tracer,), {"__slots__": (), "__hash__": tracer.__hash__, **members}
    )


def with_labels(values: Array, name: str, labels: tuple[str, ...] | None) -> Array:
    """The same values, whose codes stand for these labels. None is for a column of numbers."""
    fresh = values + 0  # the data's own tracer must stay as it is
    if is_tracer(fresh):
        fresh.__class__ = _knowing(type(fresh), name, labels)  # type: ignore[arg-type]
    return fresh
