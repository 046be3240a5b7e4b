"""The command that looks a file over, and on a terminal takes the answers to its questions."""

import functools
import shlex
import string
import sys
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax._core.names import amended
from pcjax._core.progress import working
from pcjax._core.terminal import QUOTE
from pcjax.cli._options import gather
from pcjax.cli._reading import GAPS, LAYOUT, stated
from pcjax.cli._shell import as_flags, say

if TYPE_CHECKING:
    from pcjax.reading import FileCheck


def _checked(file: str, options: dict, command: click.Command) -> "FileCheck":
    """With its advice spelled as flags."""
    with working("Checking"):
        found = pcjax.check(file, **options)
    advice = functools.partial(as_flags, command=command)
    parts = (problem.partition("\n") for problem in found.problems)  # the answers have their flags
    found.problems = [advice(first) + "".join(answers) for first, *answers in parts]
    found.reading.notes = [*map(advice, found.reading.notes)]
    found.reading.columns = {name: advice(use) for name, use in found.reading.columns.items()}
    return found


def _typed_flags(text: str, command: click.Command) -> dict:
    words = [word.replace(QUOTE, '"') for word in shlex.split(text)]
    with command.make_context("check", ["FILE", *words]) as typed:
        return stated({name: value for name, value in typed.params.items() if name != "file"})


def _answer(found: "FileCheck", command: click.Command) -> dict:
    """The options of the user's answer to the first question, or none if there is to be none."""
    answers = dict(zip(string.ascii_lowercase, found.questions[0].answers))
    say("\n" + next(problem for problem in found.problems if "\n" in problem))
    while True:
        try:
            prompt = f"Type {', '.join(answers)} or flags of your own; or nothing, to stop"
            text = click.prompt(prompt, "", show_default=False).strip()
            if text.startswith("-"):
                return _typed_flags(text, command)
        except click.Abort:
            return {}
        except (click.UsageError, ValueError) as error:
            say(str(error))
            continue
        if not text or text.lower() in answers:
            return answers[text.lower()].options if text else {}


@click.command()
@click.argument("file")
@gather("reading", {"gap": GAPS["gap"]} | LAYOUT)
@click.pass_context
def check(ctx: click.Context, file: str, reading: dict) -> None:
    """Say what a file holds, ask what it cannot tell, and give the command to read it."""
    on_terminal = file != "-" and sys.stdin.isatty() and sys.stdout.isatty()
    options = stated(reading)
    found = _checked(file, options, ctx.command)
    while on_terminal and found.questions and (answer := _answer(found, ctx.command)):
        options = amended(options, answer)
        found = _checked(file, options, ctx.command)
    say(repr(found))
    ctx.exit(1 if found.problems else 0)


COMMANDS = (check,)
