"""The command line. JAX and pandas load only once a command runs, so that help is instant."""

import click

import pcjax
from pcjax.cli import (
    _check,
    _comparing,
    _demo,
    _fleets,
    _gaps,
    _means,
    _regressing,
    _report,
    _studies,
    _trials,
)
from pcjax.cli._shell import Shell

__all__ = ["main"]


@click.group(
    cls=Shell, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(pcjax.__version__, prog_name="pcjax")
def main() -> None:
    """Analyse recurrent events that are seen only as counts at visits. Start with: pcjax demo"""


for _module in (
    _check,
    _means,
    _comparing,
    _regressing,
    _demo,
    _trials,
    _fleets,
    _report,
    _gaps,
    _studies,
):
    for _command in _module.COMMANDS:
        main.add_command(_command)
