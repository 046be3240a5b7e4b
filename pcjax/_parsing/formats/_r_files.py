"""Data frames in R's .rds and .rda files."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from dateutil import tz

from pcjax._core.errors import missing_extra
from pcjax._core.names import fold
from pcjax._parsing.formats._sheet import Request, Sheet, offered, pick_table, sheet_of
from pcjax._parsing.formats._statistical import as_moments, labelled_cells
from pcjax._parsing.values._cells import Faulty

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LISTED = Faulty.because("a list", "That cell holds a list. Give the column one value a row in R.")


def _filled(values: np.ndarray) -> np.ndarray:
    """Plain values, with NaN for NA."""
    values = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    is_text = values.dtype.kind in "OU"
    return values.astype(object) if is_text else np.ma.filled(values.astype(float), np.nan)


def _moments(values: np.ndarray, origin: str | None, seconds: float) -> pd.Index:
    return pd.Index(as_moments(_filled(values), origin, seconds))


def _zoned(values: np.ndarray, given: Mapping) -> pd.Index:
    """With no zone of its own, R shows a time in that of the computer."""
    zone = str(np.ravel(given.get("tzone", ""))[0]) or tz.tzlocal()
    return _moments(values, "1970-01-01", 1).tz_localize("UTC").tz_convert(zone)


def _integer64(values: np.ndarray, _: Mapping) -> object:
    """bit64 keeps its integers in the bits of doubles, with the least of them for NA."""
    numbers = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _factor(codes: np.ndarray, given: Mapping) -> pd.Categorical:
    """A level that is NA, as addNA makes, is a missing value."""
    levels = np.asarray(given["levels"], object)
    values = np.array([None, *levels], object)[np.ma.filled(codes, 0)]
    return pd.Categorical(values, levels[pd.notna(levels)])


def _haven(values: np.ndarray, given: Mapping) -> object:
    """The package haven keeps SPSS's codes for missing values, and says which they are."""
    values = _filled(values)
    missing = np.isin(values, _filled(given.get("na_values", np.zeros(0))))
    if "na_range" in given:
        missing |= (values >= given["na_range"][0]) & (values <= given["na_range"][1])
    return pd.Series(np.where(missing, np.nan, values)).array


def _data_frame(columns: Mapping, given: Mapping) -> pd.DataFrame:
    """A matrix within it, such as a Surv, gives a column for each of its own, as in s.time."""
    import rdata

    plain = {}
    for name, values in columns.items():
        if isinstance(values, list):
            single = (isinstance(cell, np.ndarray) and cell.size == 1 for cell in values)
            cells = [cell.item() if one else _LISTED for cell, one in zip(values, single)]
            plain[name] = pd.Series(cells, dtype=object).array
        elif isinstance(values, dict):
            plain[name] = pd.Index([_LISTED], object).repeat(_height(given))
        elif np.ndim(values) == 2:
            labels = getattr(values, "coords", {}).get(getattr(values, "dims", "  ")[1])
            own = range(1, values.shape[1] + 1) if labels is None else np.asarray(labels)
            plain |= {f"{name}.{label}": x for label, x in zip(own, np.asarray(values).T)}
        else:
            plain[name] = values
    return rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, given)


def _height(given: Mapping) -> int:
    """R writes the usual row names as NA and minus their number."""
    names = given["row.names"]
    return abs(names[1]) if np.ma.is_masked(names) else len(names)


def _entries(pairs: "PyTree") -> Iterator[tuple[str, "PyTree"]]:
    """The names and objects of one of R's linked lists, such as an object's attributes."""
    while pairs is not None and pairs.info.type.name == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        yield symbol.value.value.decode(errors="replace"), pairs.value[0]
        pairs = pairs.value[1]


def _frames(content: bytes, suffix: str, encoding: str | None) -> dict[str, pd.DataFrame]:
    """Only the data frames are converted, as a workspace may hold anything beside them."""
    import rdata

    parsed = rdata.parser.parse_data(content, extension=suffix)
    classes = rdata.conversion.DEFAULT_CLASS_MAP | {
        "Date": lambda values, _: _moments(values, "1970-01-01", 86400),
        "POSIXct": _zoned,
        "difftime": lambda values, given: _moments(values, None, _SECONDS[given["units"][0]]),
        "integer64": _integer64,
        "factor": _factor,
        "ordered": _factor,
        "haven_labelled": _haven,
        "data.frame": _data_frame,
    }

    def converted(item: "PyTree") -> "PyTree":
        own = encoding or parsed.extra.encoding
        return rdata.conversion.convert(item, classes, default_encoding=own)

    def attribute(item: "PyTree", name: str) -> list:
        found = dict(_entries(item.attributes)).get(name)
        return [] if found is None else list(converted(found))

    def is_frame(item: "PyTree") -> bool:
        return item.info.type.name == "VEC" and "data.frame" in attribute(item, "class")

    def with_value_labels(item: "PyTree") -> pd.DataFrame:
        frame, labels = converted(item), {}
        for name, column in zip(attribute(item, "names"), item.value):
            codes = dict(_entries(column.attributes)).get("labels")
            if codes is not None and "haven_labelled" in attribute(column, "class"):
                stored = np.asarray(converted(codes)).tolist()
                labels[name] = dict(zip(stored, attribute(codes, "names")))
        frame.attrs["value labels"] = labels
        return frame

    top = parsed.object
    objects = dict(_entries(top)) or {"data": top}
    if top.info.type.name == "VEC" and not is_frame(top):  # a named list
        objects = dict(zip(map(str, attribute(top, "names")), top.value))
    return {name: with_value_labels(item) for name, item in objects.items() if is_frame(item)}


def load_r(content: bytes, suffix: str, request: Request) -> Sheet:
    try:
        import rdata  # noqa: F401
    except ImportError:
        raise missing_extra("Reading R files", "r") from None
    request.ledger.reading.form += "R"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that add nothing
        frames = _frames(content, suffix, request.options.encoding)
    wanted = set(map(fold, request.expected))
    scores = {
        name: len(wanted & set(map(fold, frames[name].columns)))
        for name in offered(list(frames), "data frame", request)
    }
    frame = frames[pick_table(scores, "data frame", request)]
    sheet = sheet_of(frame, request, numbered=True)
    for name, labels in frame.attrs["value labels"].items():
        sheet.columns[sheet.names.index(name)] = labelled_cells(frame[name], labels, request)
    return sheet
