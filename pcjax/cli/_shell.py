"""What every command does alike: its arguments, and one-line errors and warnings."""

import ast
import atexit
import functools
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

import click

from pcjax._core.files import STORING_STUDIES
from pcjax._core.terminal import ARGUMENT, QUOTE, command_line, flags_for, printable


def say(text: str, err: bool = False) -> None:
    click.echo(printable(text), err=err)


def as_flags(message: str, command: click.Command | None) -> str:
    """Advice such as missing='skip', spelled as this command's own options."""
    flags = {flag for param in getattr(command, "params", ()) for flag in param.opts}

    def respell(match: re.Match) -> str:
        if (flag := f"--{match[1].replace('_', '-')}") not in flags:
            return match[0]
        try:
            value = ast.literal_eval((match[2] or "True").replace(", VALUE)", ", ['VALUE'])"))
        except (ValueError, SyntaxError):
            return f"{flag} {match[2]}"
        return command_line(flags_for(match[1], value)) or match[0]

    return ARGUMENT.sub(respell, message)


class Shell(click.Group):
    def main(self, args: Sequence[str] | None = None, *more: object, **options: object) -> object:  # type: ignore[override]
        """On Windows click would expand ~, * and $ in every argument, and formulas have them."""
        if args is None:
            args = sys.argv[1:]
            if sys.platform == "win32":  # whose shells leave a path's ~ to the program
                args = [os.path.expanduser(a) if a.startswith(("~/", "~\\")) else a for a in args]
        args = [str(word).replace(QUOTE, '"') for word in args]
        return super().main(args, *more, **options)  # type: ignore[call-overload]

    def invoke(self, ctx: click.Context) -> None:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        if "jax" not in sys.modules:  # importing and tracing make many objects and little garbage
            gc.set_threshold(500_000, 50, 100)
            atexit.register(gc.freeze)
        for stream in (sys.stdout, sys.stderr):  # a console may lack some characters
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        ctx.call_on_close(functools.partial(STORING_STUDIES.reset, STORING_STUDIES.set(True)))
        shown = ctx.meta.setdefault("warnings", [])

        def spelled(message: object) -> str:
            return as_flags(str(message), self.commands.get(ctx.invoked_subcommand or ""))

        def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
            ctx.meta["unconverged"] = ctx.meta.get("unconverged") or "did not converge," in str(
                message
            )
            if spelled(message) not in shown:
                shown.append(spelled(message))
                say(f"Warning: {shown[-1]}", err=True)

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = show
                super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("PCJAX_DEBUG"):
                raise
            message = spelled(error)
            if not isinstance(error, ValueError | OSError | ImportError):
                message = f"{type(error).__name__}: {message}\nSet PCJAX_DEBUG=1 for the traceback."
            raise click.ClickException(printable(message)) from None
        if ctx.meta.get("unconverged"):
            ctx.exit(3)
