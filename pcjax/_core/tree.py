"""Immutable dataclasses that are pytrees, and the line between host and traced values."""

import dataclasses
import operator
from collections.abc import Iterable
from types import ModuleType
from typing import Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.jax_internals import is_tracer, is_tracer_type
from pcjax._core.released import PLUMBING_MEMBERS
from pcjax._core.types import PyTree

T = TypeVar("T")


def static(default: object = dataclasses.MISSING) -> PyTree:
    """A field that is part of the tree's structure. It must be hashable."""
    return dataclasses.field(default=default, metadata={"kind": "static"})


def transient(default: object = None) -> PyTree:
    """A field that is left behind when the tree is flattened or saved."""
    return dataclasses.field(default=default, metadata={"kind": "transient"})


def field_names(cls: PyTree, kind: str | None) -> tuple[str, ...]:
    return tuple(f.name for f in dataclasses.fields(cls) if f.metadata.get("kind") == kind)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Tree:
    """Subclasses become frozen, keyword-only dataclasses that JAX can transform."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, kw_only=True)
        leaves, statics = field_names(cls, None), field_names(cls, "static")
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        # Every call of a method flattens its data many times, so this runs no Python of its own.
        get, size = operator.attrgetter(*leaves, *statics, "__class__", "__class__"), len(leaves)

        def flatten(tree: Tree) -> tuple[tuple, tuple]:
            values = get(tree)  # always a tuple, as it has two more
            return values[:size], values[size:-2]

        def flatten_with_keys(tree: Tree) -> tuple[list, tuple]:
            children, structure = flatten(tree)
            return list(zip(keys, children)), structure

        def unflatten(structure: tuple, children: Iterable[object]) -> Tree:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(leaves + statics, (*children, *structure)))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _replace(self, **changes: object) -> Self:
        names = self.__dataclass_fields__  # type: ignore[attr-defined]
        if hasattr(self, "__post_init__") or not changes.keys() <= names.keys():
            return dataclasses.replace(self, **changes)  # type: ignore[type-var]
        other = object.__new__(type(self))  # with nothing to check, a copy is far quicker
        vars(other).update({n: x for n, x in vars(self).items() if n in names}, **changes)
        return other

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in PLUMBING_MEMBERS]

    def __repr__(self) -> str:
        names = field_names(self, "static") + field_names(self, None)
        shown = ", ".join(f"{n}={getattr(self, n)!r}" for n in names if not n.startswith("_"))
        return f"{type(self).__name__}({shown})"


# As pytrees with no leaves, these pass through jit and still act as what they wrap.
@jax.tree_util.register_static
class FixedText(str): ...


@jax.tree_util.register_static
class FixedSwitch(int): ...


def is_concrete(*trees: object) -> bool:
    """Whether the values are known now, and so can be checked."""
    return not any(map(is_tracer_type, set(map(type, jax.tree.leaves(trees)))))


def namespace(*trees: object) -> ModuleType:
    """NumPy for known values, which spares a compilation per operation; otherwise JAX."""
    return np if is_concrete(*trees) else jnp


def to_host(tree: T) -> T:
    """Known arrays as read-only NumPy arrays and Python scalars; tracers as they are."""

    def convert(leaf: object) -> object:
        if is_tracer(leaf):
            return leaf
        array = np.asarray(leaf).view()
        array.flags.writeable = False
        return array.item() if array.ndim == 0 else array

    return jax.tree.map(convert, tree)


def is_reordered(tree: object) -> bool:
    """Whether it holds a dict whose keys were not written in the sorted order that JAX uses."""
    dicts = jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict)
    return any(
        list(node) != sorted(node) or is_reordered(list(node.values()))
        for node in dicts
        if type(node) is dict
    )
