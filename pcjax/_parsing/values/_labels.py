"""The labels that cells stand for, in order."""

import numpy as np

from pcjax._core.names import as_label, fold, whole_numbers_first
from pcjax._parsing.values._cells import Cells, as_one_text


def _plain_order(values: np.ndarray) -> np.ndarray | None:
    """The order of labels such as S001, which need no respelling. None if any might."""
    text = as_one_text(values) or " "
    if not (text.isupper() or text.islower()) or " " in text or ".0\0" in text:
        return None
    if max(map(len, values)) > 60 or any(map(str.isdigit, values)):
        return None
    packed = values.astype("S")
    order = np.argsort(packed)
    return order if (packed[order][1:] != packed[order][:-1]).all() else None


def labels_of(cells: Cells, merge: bool) -> tuple[np.ndarray, list[str], tuple[int, str] | None]:
    """Each row's index (-1 if missing) into the sorted labels, and those.

    To `merge` is to join labels that differ only in case. The first row so changed comes third,
    with its new label.
    """
    cells = cells.compact()
    values = cells.distinct
    if values.dtype.kind in "iuf" and ((values >= 0) & (values % 1 == 0) & (values < 1e18)).all():
        return cells.codes, list(map(str, values.astype(np.int64).tolist())), None
    if not cells.categorical and (order := _plain_order(values)) is not None:
        rank = np.full(len(values) + 1, -1)
        rank[order] = np.arange(len(values))
        return rank[cells.codes], values[order].tolist(), None
    spellings = [
        cell if type(cell) is str and cell[-2:] != ".0" else as_label(cell)
        for cell in Cells(np.arange(len(values)), values).values()
    ]
    clash = None
    if merge and len(set(folded := [*map(fold, spellings)])) < len(set(spellings)):
        first: dict[str, str] = {}
        for spelling, key in sorted(zip(spellings, folded)):
            if first.setdefault(key, spelling) != spelling and clash is None:
                clash = int((cells.codes == spellings.index(spelling)).argmax()), first[key]
        spellings = [first[key] for key in folded]
    labels = list(dict.fromkeys(spellings))
    if not cells.categorical:
        labels.sort(key=whole_numbers_first if any(map(str.isdigit, labels)) else None)
    if labels == spellings:
        return cells.codes, labels, clash
    index = {label: place for place, label in enumerate(labels)}
    return np.array([*map(index.get, spellings), -1])[cells.codes], labels, clash
