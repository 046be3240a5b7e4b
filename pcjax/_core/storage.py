"""Results as versioned JSON.

A result is stored as its class's name and its fields, so both are part of the format: renaming
either needs a new version and a migration here.
"""

import dataclasses
import importlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.files import write_atomically
from pcjax._core.tree import Tree, field_names, is_concrete

FORMAT, VERSION = "pcjax-result", 1


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those go as text, which NumPy reads back."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _is_ours(cls: type) -> bool:
    return issubclass(cls, Tree) and cls.__module__.startswith("pcjax.")


def encode(value: Any) -> Any:
    if _is_ours(type(value)):
        names = field_names(value, "static") + field_names(value, None)
        return {
            "type": type(value).__name__,
            "fields": {n: encode(getattr(value, n)) for n in names},
        }
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | int | float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.ndim == 0 and np.isfinite(array):
            return array.item()
        return {
            "dtype": array.dtype.name,
            "shape": array.shape,
            "values": _plain(array.ravel().tolist()),
        }
    if type(value) in (tuple, list):
        return {type(value).__name__: [encode(item) for item in value]}
    if not isinstance(value, dict):  # a user's own pytree keeps its leaves, under their names
        if jax.tree_util.all_leaves([value]):
            raise TypeError(f"A {type(value).__name__} cannot be saved as JSON.")
        leaves = jax.tree.leaves_with_path(value)
        value = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}


def _subclasses(cls: Any) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _class_named(name: str) -> Any:
    package = importlib.import_module("pcjax")
    for public in (None, *package.__all__):
        if public:
            getattr(package, public)
        for cls in _subclasses(Tree):
            if cls.__name__ == name and _is_ours(cls):
                return cls
    raise KeyError(name)


def decode(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "fields" in stored:
        cls = _class_named(stored["type"])
        tree = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if field.name in stored["fields"] or field.default is dataclasses.MISSING:
                tree.__dict__[field.name] = decode(stored["fields"][field.name])
        return tree
    if "dtype" in stored:
        if np.dtype(stored["dtype"]).kind not in "biuf":
            raise TypeError(stored["dtype"])
        return np.array(stored["values"], stored["dtype"]).reshape(stored["shape"])[()]
    if "dict" in stored:
        return {decode(key): decode(item) for key, item in stored["dict"]}
    return (
        list(map(decode, stored["list"]))
        if "list" in stored
        else tuple(map(decode, stored["tuple"]))
    )


def write_document(path: str | os.PathLike, format: str, version: int, content: Any) -> None:
    release = importlib.import_module("pcjax").__version__
    document = {"format": format, "version": version, "pcjax": release, "content": encode(content)}
    write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def read_document(path: str | os.PathLike, format: str, version: int) -> Any:
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
        if document["format"] != format:
            raise KeyError(format)
        if document["version"] <= version:
            return decode(document["content"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DataError(
            f"{path} is not a whole {format} file ({type(error).__name__}: {error}). "
            "Give a file that pcjax saved; what --json prints cannot be loaded."
        ) from None
    raise DataError(f"{path} has format version {document['version']}. Upgrade pcjax to open it.")


def save(result: Any, path: str | os.PathLike) -> None:
    if not is_concrete(result):
        raise ValueError("A result cannot be saved inside jit or vmap. Return it, then save it.")
    write_document(path, FORMAT, VERSION, result)


def load(path: str | os.PathLike) -> Any:
    """Read a result that `result.save(path)` wrote. Nothing in the file is run as code.

    >>> import pcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pcjax.fit_mean(pcjax.datasets.bladder()).save(f"{folder}/fit.json")
    ...     round(float(load(f"{folder}/fit.json")(24)), 4)
    4.0791
    """
    return read_document(path, FORMAT, VERSION)
