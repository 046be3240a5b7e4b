"""The table of what each method does with each feature of the data."""

import pandas as pd

import pcjax
from pcjax._core.declarations import DECLARED, FEATURES


def supported(words: bool = False) -> pd.DataFrame:
    """What each method does with each feature of the data: uses, refuses or ignores it.

    A method that ignores a feature says so when its result is printed. Where exact times or an
    option change the answer, they have a row of their own.

    Args:
        words: Whether to add to each cell the remedy, or the note that the result prints.

    Returns:
        A data frame, of methods by features.

    >>> supported().loc["mean_ratio", ["late_entry", "costs"]].tolist()
    ['uses', 'ignores']
    """
    for name in dir(pcjax):  # a method declares itself when it is loaded
        getattr(pcjax, name)
    rows = {
        name: [
            ": ".join(filter(None, getattr(declaration, feature)[: 1 + words]))
            for feature in FEATURES
        ]
        for name, declaration in sorted(DECLARED.items())
    }
    return pd.DataFrame.from_dict(rows, "index", columns=list(FEATURES)).rename_axis("method")
