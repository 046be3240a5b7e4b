"""A first analysis that needs no file."""

from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._options import (
    Writable,
    emit,
    option,
)
from pcjax.cli._shell import say

if TYPE_CHECKING:
    pass


@click.command()
@option("--plot", type=Writable(), default="bladder-means.png", help="Where to save the plot.")
def demo(plot: str) -> None:
    """Analyse the bundled bladder tumour trial."""
    data = pcjax.datasets.bladder()
    fits = pcjax.fit_mean(data, by="treatment")
    say("Bladder tumour trial (Byar 1980): mean number of tumours by month\n")
    emit(fits, {"plot": plot}, fits.summary([12, 24, 36, 48])["mean"].unstack())
    say(f"\n{pcjax.mean_ratio(data, by='treatment')!r}\n\nSaved the curves to {plot}")


COMMANDS = (demo,)
