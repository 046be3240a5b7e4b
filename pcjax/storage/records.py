"""What a user's own types become in a file, from which no code is ever loaded."""

import dataclasses
import hashlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Self

import jax
import numpy as np
import pandas as pd

from pcjax._compiling.outline import without_addresses
from pcjax._core.types import PyTree
from pcjax.storage.stored_forms import kind_of


@jax.tree_util.register_pytree_with_keys_class
class Record:
    """The fields of a named tuple, dataclass or other pytree: by attribute, name or position."""

    def __init__(
        self, name: str, values: Mapping[str, object], static: Mapping[str, object] | None = None
    ) -> None:
        self._name, self._values, self._static = name, dict(values), dict(static or {})

    @property
    def _fields(self) -> tuple[str, ...]:
        return tuple(self._values)

    def _asdict(self) -> dict[str, PyTree]:
        return self._values | self._static

    def __getattr__(self, name: str) -> PyTree:
        if "_static" not in self.__dict__ or name not in self._asdict():
            raise AttributeError(name)
        return self._asdict()[name]

    def __getitem__(self, key: int | slice | str) -> PyTree:
        if not isinstance(key, str):
            return tuple(self)[key]
        return self._asdict()[key] if key in self._asdict() else leaves_by_name(self)[key]

    def __iter__(self) -> Iterator[object]:
        return iter(self._values.values())

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record | tuple) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"{self._name}({', '.join(f'{n}={v!r}' for n, v in self._asdict().items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, object]], Hashable]:
        keys = map(jax.tree_util.GetAttrKey, self._values)
        return list(zip(keys, self)), (self._name, self._fields, tuple(self._static.items()))

    @classmethod
    def tree_unflatten(cls, structure: tuple, children: Sequence[object]) -> Self:
        name, fields, static = structure
        return cls(name, dict(zip(fields, children)), dict(static))


def leaves_by_name(tree: object) -> dict[str, PyTree]:
    """The leaves under dotted names, which do not depend on the kinds of container."""
    return {
        ".".join(part.lstrip("_") for part in _spelled(path).split(".")): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _spelled(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def is_foreign(node: object) -> bool:
    """Whether this is a pytree of a type that a file cannot name."""
    known = type(node) in (list, tuple) or isinstance(node, dict | Record | str | int | None)
    return not (known or kind_of(node) or jax.tree_util.all_leaves([node]))


def as_record(node: object, derived: Sequence[str] = ()) -> Record:
    """One level of a pytree, with those of the `derived` attributes that it has."""
    children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    values, static = {_spelled(path): child for path, child in children}, {}
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    for name in (*(field.name for field in fields), *derived):
        if name not in values and hasattr(node, name):
            value = getattr(node, name)
            if name in derived and isinstance(value, np.ndarray | jax.Array) and value.ndim:
                values[name] = np.asarray(value)
            elif not callable(value):
                static[name] = described(value)
    return Record(type(node).__name__, values, static)


def portable(tree: object, derived: Sequence[str] = ()) -> PyTree:
    """The tree as it comes back from a file."""

    def convert(node: object) -> object:
        return portable(as_record(node, derived), derived) if is_foreign(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_foreign)


def described(value: PyTree) -> PyTree:
    """Any value in a form that can be saved. What has no such form becomes its description."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        plain = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
        if plain or isinstance(value, jax.Array):
            return value if plain else repr(value)
        return described(value.tolist())
    if isinstance(value, str | int | float | Record | None) or kind_of(value):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(described, value))
    if isinstance(value, Mapping):
        return {described(key): described(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame | pd.Series):
        digest = hashlib.sha256(value.to_csv().encode()).hexdigest()[:12]
        return f"<{type(value).__name__} of shape {value.shape}, {digest}>"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return Record(type(value).__name__, described(fields))
    if is_foreign(value):
        record = as_record(value)
        return Record(record._name, described(record._values))
    if isinstance(value, set | frozenset):
        return sorted(map(described, value), key=repr)
    return getattr(value, "__name__", None) or without_addresses(repr(value))[:500]
