"""A traced covariate that can be compared with its labels.

Under a trace a text column is an array of codes. JAX does not compare arrays with text, so Python
would call `data["arm"] != "placebo"` plain True, and the fit would be of another model.
"""

import functools
from collections.abc import Callable

import jax

from pcjax._core import jax_internals
from pcjax._core.errors import DataError
from pcjax._core.names import find_name
from pcjax._core.types import Array

_REARRANGING = ("__getitem__", "reshape", "ravel", "flatten", "repeat", "take", "astype", "copy")


@functools.lru_cache(maxsize=256)
def _labelled(name: str, labels: tuple[str, ...] | None, tracer: type) -> type:
    """This kind of tracer, with a column's labels."""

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
    return jax_internals.tracer_subclass(tracer, members)


def with_labels(values: Array, name: str, labels: tuple[str, ...] | None) -> Array:
    """The same values, whose codes stand for these labels. None is for a column of numbers."""
    fresh = values + 0  # the data's own tracer must stay as it is
    if not jax_internals.is_tracer(fresh):
        return fresh
    if not jax_internals.becomes(fresh, functools.partial(_labelled, name, labels)) and labels:
        raise DataError(
            f"With this release of JAX, the text in column {name!r} cannot be compared under a "
            f"trace. Write data.indicator({name!r}, {labels[-1]!r})."
        )
    return fresh
