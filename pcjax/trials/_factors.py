"""What defines subgroups: a column of labels, or a cut such as AGE >= 65."""

import ast

import numpy as np

from pcjax._core.errors import DataError, warn
from pcjax._core.names import find_name, fold
from pcjax._core.syntax import parse
from pcjax._core.tree import is_concrete
from pcjax.data import EventData, Groups, PanelData
from pcjax.formula import model_matrix


def _cut(data: PanelData | EventData, text: str) -> Groups:
    holds = model_matrix(data, f"I({text})")[1][:, 0]
    if is_concrete(holds, data.weights) and np.ptp(holds[data.weights > 0]) == 0:
        raise DataError(f"{text!r} is the same for every subject. Choose a cut that parts them.")
    return Groups(text, ("no", "yes"), holds.astype(np.int32))


def _refuse_measurement(data: PanelData | EventData, name: str) -> None:
    """Many numbers may still be codes, as of sites, if they are whole and each is shared."""
    column = data.column(name)
    if column.levels is not None or not is_concrete(column.values, data.weights):
        return
    values, place = np.unique(column.values[data.weights > 0], return_inverse=True)
    subjects = np.bincount(place, data.frequencies[data.weights > 0])
    median = values[np.searchsorted(subjects.cumsum(), subjects.sum() / 2)]
    spelled = name if name.isidentifier() else f"`{name}`"
    finding = f"Column {name!r} has {len(values)} different numbers"
    remedy = (
        f"Give a cut, such as '{spelled} >= {median:g}', or 'C({spelled})' if they name categories."
    )
    if (values % 1).any() or subjects.min() <= 1:
        raise DataError(f"{finding}, so it looks like a measurement and not a factor. {remedy}")
    warn(f"{finding}, and each was taken as a level. {remedy}")


def factor_of(data: PanelData | EventData, text: str) -> Groups:
    """A column's own name comes first, whatever signs it holds."""
    if fold(text) not in map(fold, data.columns):
        match parse(text):
            case ast.Compare():
                return _cut(data, text.strip())
            case ast.Call(func=ast.Name(id="C" | "factor"), args=[ast.Name(id=name)], keywords=[]):
                return data.groups(find_name(name, data.columns))
    name = find_name(text, data.columns)
    _refuse_measurement(data, name)
    return data.groups(name)
