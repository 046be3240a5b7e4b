"""What every command does alike: one-line errors and warnings, and the compilation cache."""

import ast
import atexit
import contextlib
import gc
import io
import os
import re
import shlex
import sys
import warnings
from pathlib import Path

import click

from pcjax._core.files import cache_folder
from pcjax._core.flags import flags_for
from pcjax._core.terminal import printable

_QUOTED = "'[^']*'|\"[^\"]*\""
_ARGUMENT = re.compile(
    rf"(?<![\w'\"-])([a-z_]+)=({_QUOTED}|\('[^']*', [^)]*\)|\['.*?'\]|\{{'.*?\}}|\w+)?"
)
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def say(text: str, err: bool = False) -> None:
    click.echo(printable(text), err=err)


def _discard_compiled(program: str) -> None:
    """JAX is about to compile it again, but would not overwrite the damaged entry."""
    with contextlib.suppress(OSError):
        for entry in Path(sys.modules["jax"].config.jax_compilation_cache_dir).glob("*-cache"):
            if entry.name.startswith(f"{program}-"):
                entry.unlink()


def keep_compiled_studies() -> None:
    """A study is traced on every run, but JAX's own cache can save compiling it again."""
    if "jax" in sys.modules:
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder("studies")):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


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
        return shlex.join(flags_for(match[1], value)) or match[0]

    return _ARGUMENT.sub(respell, message)


class Shell(click.Group):
    def invoke(self, ctx: click.Context) -> None:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        if "jax" not in sys.modules:  # importing and tracing make many objects and little garbage
            gc.set_threshold(500_000, 50, 100)
            atexit.register(gc.freeze)
        for stream in (sys.stdout, sys.stderr):  # a console may lack some characters
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        shown = ctx.meta.setdefault("warnings", [])

        def spelled(message: object) -> str:
            return as_flags(str(message), self.commands.get(ctx.invoked_subcommand or ""))

        def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
            if damaged := _UNREADABLE.match(str(message)):
                return _discard_compiled(damaged[1])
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
