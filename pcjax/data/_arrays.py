"""Checking a user's arrays. Each check raises if it can, and under a trace returns its verdict."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_choice
from pcjax._core.failure import require
from pcjax._core.limits import TIE, check_limit
from pcjax._core.names import Label, as_label
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import lagged
from pcjax.data._columns import Column
from pcjax.data._visits import Visits


def _floats(name: str, values: ArrayLike) -> Array:
    try:
        return namespace(values).asarray(values, float)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} must be an array of numbers. Give rows one length, and mark the spare cells "
            "with mask=."
        ) from None


def require_cells(good: Array, name: str, values: Array, remedy: str) -> Array:
    def message() -> str:
        place = tuple(np.argwhere(~np.asarray(good))[0])
        where = f"subject number {place[0]}" + "".join(f", column {j}" for j in place[1:])
        return f"{name} is {np.broadcast_to(values, good.shape)[place]} for {where}. {remedy}"

    return require(good, message)


def one_each(name: str, values: ArrayLike, n: int) -> Array:
    array = _floats(name, values)
    if array.shape not in ((), (n,)):
        raise DataError(
            f"{name} needs one value for each of {n} subjects, not shape {array.shape}."
        )
    return namespace(array).broadcast_to(array, (n,))


def _tables(first: str, **given: ArrayLike) -> list[Array]:
    """The tables in the shape of the `first`. Any other may be one row that all subjects share."""
    arrays = {name: _floats(name, values) for name, values in given.items()}
    shape = arrays[first].shape
    if len(shape) != 2 or 0 in shape:
        raise DataError(f"{first} needs a row for each subject, but has shape {shape}.")
    check_limit("rows", math.prod(shape), "Use fewer subjects.")
    for name, array in arrays.items():
        if array.shape not in ((), shape[1:], (1, shape[1]), shape):
            raise DataError(f"{name} has shape {array.shape}, but {first} has {shape}. Match them.")
    return [namespace(array).broadcast_to(array, shape) for array in arrays.values()]


def _flags(mask: Array) -> tuple[Array, Array]:
    return mask == 1, require_cells((mask == 0) | (mask == 1), "mask", mask, "Use True or False.")


def visit_tables(
    time: ArrayLike, count: ArrayLike, mask: ArrayLike | None
) -> tuple[Array, Array, Array, Array]:
    """Times, counts and the mask, in which a row of no events at time 0 is no visit."""
    times, counts, kept = _tables("count", time=time, count=count, mask=1 if mask is None else mask)
    kept, valid = _flags(kept)
    spare = "If there was no visit, say so with mask=."
    valid &= require_cells(
        ~kept | (counts >= 0) & (counts < 2.0**53) & (counts == counts.round()),
        "count",
        counts,
        f"Counts must be whole numbers, not negative. {spare}",
    )
    valid &= require_cells(
        ~kept | (times < np.inf) & ((times > 0) | (times == 0) & (counts == 0)),
        "time",
        times,
        f"Events are counted from time 0, so a visit needs a positive, finite time. {spare}",
    )
    kept = kept & (times > 0)
    xp = namespace(times, kept)
    latest = lagged(xp.maximum.accumulate(xp.where(kept, times, 0).T)).T
    valid &= require_cells(
        ~kept | (times - latest > TIE * times),
        "time",
        times,
        f"A subject's times must increase along its row. Sort them, or merge ties. {spare}",
    )
    return times, counts, kept, valid & require(kept.any(), "There are no visits. Check mask=.")


def count_tables(
    time: ArrayLike, count: ArrayLike | Mapping[str, ArrayLike], mask: ArrayLike | None
) -> tuple[Array, dict[str, Array], Array, Array]:
    """The same, with a table of counts for each type of event."""
    given = count if isinstance(count, Mapping) else {"count": count}
    shapes = {name: _floats("count", table).shape for name, table in given.items()}
    if len(set(shapes.values())) != 1:
        raise DataError(f"count needs a table for each type, all of one shape, but has {shapes}.")
    times, counts, kept, valid = zip(*(visit_tables(time, x, mask) for x in given.values()))
    types = dict(zip(map(str, given), counts))
    return times[0], types, kept[0], functools.reduce(operator.and_, valid)


def visit_covariate_tables(
    covariates: Mapping[str, ArrayLike] | None, mask: Array
) -> tuple[dict[str, Array], Array]:
    """Tables shaped like the mask, with 0 where there was no visit."""
    tables, valid = {}, require(True, "")
    for name, values in ({} if covariates is None else covariates).items():
        label = f"Covariate {name!r}"
        table = _tables("count", count=mask, **{label: values})[1]
        xp = namespace(table, mask)
        valid &= require_cells(~mask | xp.isfinite(table), label, table, "It must be finite.")
        tables[name] = xp.where(mask, table, 0)
    return tables, valid


def changing_column(name: str, table: Array, mask: Array, rows: Visits) -> Column:
    """`rows` are visits that hold the table's values in place of their counts."""
    xp = namespace(table, mask, rows)
    # Padding gets a real value, as the logarithm of a 0 would spoil derivatives even if masked.
    spare = xp.ravel(table)[xp.argmax(mask)]
    first = xp.take_along_axis(table, xp.argmax(mask, 1)[:, None], 1)[:, 0]
    return Column(
        values=xp.where(mask.any(1), first, spare),
        per_visit=xp.where(rows.mask, rows.count, spare),
        varies=f"Column {name!r} has a value for each visit, and this needs one for each subject. "
        f"In a model of your own, read it with data.per_visit({name!r}).",
    )


def gap_tables(
    gap: ArrayLike, event: ArrayLike, mask: ArrayLike | None, followup: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """Gaps and events, both 0 in the cells that hold no gap."""
    gaps, events, kept = _tables("gap", gap=gap, event=event, mask=1 if mask is None else mask)
    kept, valid = _flags(kept)
    xp = namespace(gaps, events, kept, followup)
    gaps, events = xp.where(kept, gaps, 0), xp.where(kept, events, 0)
    valid &= require_cells((events == 0) | (events == 1), "event", events, "Use 0 or 1.")
    valid &= require_cells(
        (gaps < np.inf) & xp.where(events > 0, gaps > 0, gaps >= 0),
        "gap",
        gaps,
        "A gap must be positive and finite. Mark spare cells with mask=.",
    )
    censored = (gaps > 0) & (events == 0)
    valid &= require_cells(
        (gaps == 0) | (xp.cumsum(censored, 1) - censored == 0),
        "gap",
        gaps,
        "It follows a censored gap, which must be the subject's last. Mark spare cells with mask=.",
    )
    if followup is None:
        return gaps, events, valid
    ends = one_each("followup", followup, len(gaps))
    left = xp.where(xp.abs(ends - gaps.sum(1)) <= 1e-9 * gaps.sum(1), 0, ends - gaps.sum(1))
    valid &= require_cells(
        (left == 0) | (left > 0) & (left < np.inf) & ~censored.any(1),
        "followup",
        ends,
        "It must not come before the gaps end, nor after a censored one does.",
    )
    return xp.column_stack([gaps, left]), xp.pad(events, ((0, 0), (0, 1))), valid


def _labelled(name: str, values: np.ndarray, labels: Sequence[Label] | None) -> Column:
    require_cells(pd.notna(values), name, values, "Fill it in.")
    spelled = np.array([as_label(value) for value in values], object)
    known = tuple(sorted(set(spelled)) if labels is None else map(as_label, labels))
    codes = pd.Index(known).get_indexer(spelled)
    require_cells(codes >= 0, name, spelled, f"Add it to the levels {known}.")
    return Column(values=1.0 * codes, levels=known, text=True)


def covariate_columns(
    covariates: Mapping[str, ArrayLike] | None, levels: Mapping[str, Sequence[Label]] | None, n: int
) -> tuple[dict[str, Column], Array]:
    given, levels = dict({} if covariates is None else covariates), dict(levels or {})
    for name, labels in levels.items():
        check_choice("covariate in levels=", name, given)
        if isinstance(labels, str) or len(set(map(as_label, labels))) != len(labels):
            raise DataError(f"The levels of {name!r} must be a list of different labels.")
    columns: dict[str, Column] = {}
    valid = require(True, "")
    for name, values in given.items():
        shape = np.shape(cast(Array, values))
        if shape[:1] != (n,) or len(shape) > 2:
            raise DataError(
                f"Covariate {name!r} needs one value for each of {n} subjects, or a row of "
                f"numbers, not shape {shape}."
            )
        if len(shape) == 2:
            matrix = _floats(name, values)
            valid &= require_cells(
                namespace(matrix).isfinite(matrix), name, matrix, "It must be finite."
            )
            columns[name] = Column(values=matrix)
        elif isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            order = levels.get(name, list(pd.Categorical(values).categories))
            columns[name] = _labelled(name, np.asarray(values, object), order)
        elif is_concrete(values) and np.asarray(values).dtype.kind in "OUS":
            columns[name] = _labelled(name, np.asarray(values, object), levels.get(name))
        elif name in levels:
            codes, labels = _floats(name, values), tuple(map(as_label, levels[name]))
            known = (codes[:, None] == np.arange(len(labels))).any(1)
            valid &= require_cells(known, name, codes, f"Number its levels {labels} from 0.")
            columns[name] = Column(values=codes, levels=labels, text=True)
        else:
            numbers = _floats(name, values)
            valid &= require_cells(
                (numbers > -np.inf) & (numbers < np.inf), name, numbers, "It must be finite."
            )
            boolean = namespace(values).asarray(values).dtype == bool
            columns[name] = Column.of_numbers(numbers)._replace(boolean=bool(boolean))
    return columns, valid


def event_tables(
    time: ArrayLike, mask: ArrayLike | None, followup: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    """Event times, their mask and the ends of follow-up."""
    times, kept = _tables("time", time=time, mask=1 if mask is None else mask)
    (kept, valid), ends = _flags(kept), one_each("followup", followup, len(times))
    xp = namespace(times, kept)
    latest = lagged(xp.maximum.accumulate(xp.where(kept, times, 0).T)).T
    valid &= require_cells((ends >= 0) & (ends < np.inf), "followup", ends, "It must be a time.")
    valid &= require_cells(
        ~kept | (times - latest > TIE * times) & (times <= ends[:, None] * (1 + TIE)),
        "time",
        times,
        "Times must increase from 0 along a row, within follow-up. Mark spare cells with mask=.",
    )
    return times, kept, ends, valid


def death_flags(died: ArrayLike | None, n: int) -> tuple[Array | None, Array]:
    if died is None:
        return None, np.asarray(True)
    flags = one_each("died", died, n)
    return flags, require_cells((flags == 0) | (flags == 1), "died", flags, "Use 0 or 1.")


def flat_by_type(
    counts: Mapping[str, Array], flat: Callable[[Array], Visits]
) -> tuple[dict[str, Visits], Visits | None]:
    """The visits of each type's table of counts, and if there are several, those of their sum."""
    summed = flat(functools.reduce(operator.add, counts.values())) if len(counts) > 1 else None
    return {name: flat(table) for name, table in counts.items()}, summed
