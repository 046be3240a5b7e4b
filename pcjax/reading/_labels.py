"""The labels that cells stand for, in order."""

import numpy as np

from pcjax._core.names import as_label, fold
from pcjax.reading._cells import Cells


def natural(label: str) -> tuple:
    return (0, len(label.lstrip("0")), label.lstrip("0"), label) if label.isdigit() else (1, label)


def _folded(labels: list[str]) -> list[str]:
    joined = "\0".join(labels)
    if joined.isascii():  # the same, without a call for each of a million ids
        return " ".join(joined.split()).lower().split("\0")
    return list(map(fold, labels))


def labels_of(cells: Cells, merge: bool) -> tuple[np.ndarray, list[str], tuple[int, str] | None]:
    """Each row's index (-1 if missing) into the sorted labels, and those.

    To `merge` is to join labels that differ only in case. The first row so changed comes third,
    with its new label.
    """
    cells = cells.compact()
    values = cells.distinct
    if values.dtype.kind in "iuf" and ((values >= 0) & (values % 1 == 0) & (values < 1e18)).all():
        return cells.codes, list(map(str, values.astype(np.int64).tolist())), None
    spellings = [
        cell if type(cell) is str and cell[-2:] != ".0" else as_label(cell)
        for cell in Cells(np.arange(len(values)), values).values()
    ]
    clash = None
    if merge and len(set(folded := _folded(spellings))) < len(set(spellings)):
        first: dict[str, str] = {}
        for spelling, key in sorted(zip(spellings, folded)):
            if first.setdefault(key, spelling) != spelling and clash is None:
                clash = int((cells.codes == spellings.index(spelling)).argmax()), first[key]
        spellings = [first[key] for key in folded]
    labels = list(dict.fromkeys(spellings))
    if not cells.categorical:
        labels.sort(key=natural if any(map(str.isdigit, labels)) else None)
    if labels == spellings:
        return cells.codes, labels, clash
    index = {label: place for place, label in enumerate(labels)}
    return np.array([*map(index.get, spellings), -1])[cells.codes], labels, clash
