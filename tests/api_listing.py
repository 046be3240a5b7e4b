"""The public names with their signatures. Run this file to write the pin."""

import enum
import importlib
import inspect
import json
import typing
from pathlib import Path

import pcjax
from pcjax.cli import main

ROOT = Path(__file__).parent.parent
PIN = ROOT / "tests" / "stored" / "public_api.json"


def public_objects():
    for name in pcjax.__all__:
        value = getattr(pcjax, name)
        if not inspect.ismodule(value):
            yield f"pcjax.{name}", value
    for name in pcjax.__all__:
        if inspect.ismodule(getattr(pcjax, name)):
            module = importlib.import_module(f"pcjax.{name}")
            yield from (
                (f"{module.__name__}.{item}", getattr(module, item)) for item in module.__all__
            )


def is_alias(value):
    """A name for a type in annotations, such as `Solver`."""
    return typing.get_origin(value) is not None or isinstance(value, str)


def parameters(function):
    """Positional parameters in order, then '*' and the keyword-only ones."""
    listed = []
    for p in inspect.signature(function).parameters.values():
        if p.name == "self" or p.name.startswith("_"):
            continue
        if p.kind is p.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        plain = isinstance(p.default, str | int | float | tuple | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        listed.append(
            {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "") + p.name + default
        )
    return listed


def is_built_by_users(cls):
    return (
        cls.__module__.startswith(("pcjax.basis", "pcjax.losses", "pcjax.parameters"))
        or not hasattr(cls, "_replace")
        and not issubclass(
            cls, Exception | enum.Enum | pcjax.reading.Reading | pcjax.reading.FileCheck
        )
    )


def members(cls):
    for name in sorted({*dir(cls), *getattr(cls, "__dataclass_fields__", ())}):
        owner = next((base for base in cls.__mro__ if name in vars(base)), cls)
        if owner.__module__.startswith("pcjax") and (
            name == "__call__" or not name.startswith("_")
        ):
            value = getattr(cls, name, None)
            is_method = (
                callable(value)
                and inspect.isroutine(value)
                and name not in getattr(cls, "__dataclass_fields__", ())
            )
            yield name, parameters(value) if is_method else None


def listing():
    found = {}
    for name, value in public_objects():
        if is_alias(value):
            found[name] = None
            continue
        is_class = inspect.isclass(value)
        found[name] = parameters(value) if not is_class or is_built_by_users(value) else None
        if is_class:
            found |= {f"{name}.{member}": signature for member, signature in members(value)}
    for name, command in main.commands.items():
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        found[f"pcjax {name}"] = ["*", *sorted(flags)]
    return found


if __name__ == "__main__":
    entries = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in listing().items())
    PIN.write_text("{\n" + ",\n".join(entries) + "\n}\n")
