"""Results as versioned JSON, in the forms that `stored_forms` lists."""

import dataclasses
import importlib
import json
import math
from pathlib import Path

import jax
import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.files import FilePath, check_text_name, write_atomically
from pcjax._core.tree import FixedSwitch, FixedText, is_concrete
from pcjax._core.types import PyTree
from pcjax.storage.migrations import upgraded
from pcjax.storage.records import Record, as_record, described, is_foreign
from pcjax.storage.stored_forms import attributes, class_of, kind_of

FORMAT, VERSION = "pcjax-result", 2


def _plain(value: PyTree) -> PyTree:
    """JSON has no NaN or infinity, so those go as text, which NumPy reads back."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def encode(value: PyTree) -> PyTree:
    if kind := kind_of(value):
        fields = {name: encode(getattr(value, own)) for name, own in attributes(kind).items()}
        notes = list(getattr(value, "_notes", ()))
        return {"kind": kind, "fields": fields} | ({"notes": notes} if notes else {})
    if isinstance(value, FixedText | FixedSwitch):
        return {"fixed": str(value) if isinstance(value, str) else bool(value)}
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
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if not (isinstance(value, Record) or is_foreign(value)):
        raise TypeError(f"A {type(value).__name__} cannot be saved as JSON.")
    record = value if isinstance(value, Record) else as_record(value)
    return {
        "record": record._name,
        "values": encode(record._values),
        "static": encode(record._static),
    }


def decode(stored: PyTree) -> PyTree:
    if not isinstance(stored, dict):
        return stored
    if "kind" in stored:
        cls, names = class_of(stored["kind"]), attributes(stored["kind"])
        tree: object = object.__new__(cls)
        vars(tree).update({names[name]: decode(item) for name, item in stored["fields"].items()})
        if "notes" in stored:
            vars(tree)["_notes"] = tuple(map(str, stored["notes"]))
        for field in dataclasses.fields(cls):
            if field.name not in vars(tree) and field.default is dataclasses.MISSING:
                raise KeyError(field.name)
        return tree
    if "fixed" in stored:
        return (FixedText if isinstance(stored["fixed"], str) else FixedSwitch)(stored["fixed"])
    if "record" in stored:
        return Record(stored["record"], decode(stored["values"]), decode(stored["static"]))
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


def write_document(path: FilePath, format: str, version: int, content: PyTree) -> None:
    release = importlib.import_module("pcjax").__version__
    document = {"format": format, "version": version, "pcjax": release, "content": encode(content)}
    write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def read_document(path: FilePath, format: str, version: int) -> PyTree:
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
        if document["format"] != format:
            raise KeyError(format)
        if document["version"] <= version:
            return decode(upgraded(document["content"], document["version"]))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} is not a whole {format} file ({type(error).__name__}: {error}). "
            "Give a file that pcjax saved; what --json prints cannot be loaded."
        ) from None
    raise DataError(f"{path} has format version {document['version']}. Upgrade pcjax to open it.")


def save(result: PyTree, path: FilePath) -> None:
    if not is_concrete(result):
        raise ValueError("A result cannot be saved inside jit or vmap. Return it, then save it.")
    check_text_name(path, ".json")
    write_document(path, FORMAT, VERSION, result)


def load(path: FilePath) -> PyTree:
    """Read a result that `result.save(path)` wrote. Nothing in the file is run as code.

    Args:
        path: The saved file.

    Returns:
        The result, without the data that it was fitted to.

    >>> import pcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pcjax.fit_mean(pcjax.datasets.bladder()).save(f"{folder}/fit.json")
    ...     round(float(load(f"{folder}/fit.json")(24)), 4)
    4.0791
    """
    return read_document(path, FORMAT, VERSION)


def is_value(given: object, swept: object) -> bool:
    """Whether `given` is this swept value, also once that has been saved and loaded."""
    if given is swept or callable(swept) and not dataclasses.is_dataclass(swept):
        return given is swept
    return encode(described(given)) == encode(described(swept))
