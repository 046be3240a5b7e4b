"""A pytest plugin that ignores each public option on purpose. `make test-options` runs it.

A test that passed an option is run again with that option at its default, until some test fails.
The options that no test missed are listed, and the run then fails.
"""

import functools
import inspect
import sys

import api_listing
import pytest
from _pytest.runner import runtestprotocol

import pcjax
from pcjax.cli import main

OPTIONS, passed, noticed, ignored = set(), set(), set(), [None]


def is_default(value, default):
    return value is default or isinstance(value, str | int | float | tuple) and value == default


def watched(name, function):
    signature = inspect.signature(function)
    defaults = {
        p.name: p.default
        for p in signature.parameters.values()
        if p.default is not p.empty and not p.name.startswith("_")
    }
    OPTIONS.update(f"{name}({option}=)" for option in defaults)

    @functools.wraps(function)
    def call(*args, **kwargs):
        bound = signature.bind(*args, **kwargs)
        for option in defaults.keys() & bound.arguments.keys():
            if not is_default(bound.arguments[option], defaults[option]):
                passed.add(f"{name}({option}=)")
            if ignored[0] == f"{name}({option}=)":
                bound.arguments[option] = defaults[option]
        return function(*bound.args, **bound.kwargs)

    return call if defaults else function


def watch_command(command):
    flags = {p.name: f"pcjax {command.name} {p.opts[0]}" for p in command.params if not p.required}
    OPTIONS.update(flags.values())
    callback = command.callback

    def call(**given):
        defaults = command.make_context(command.name, [], resilient_parsing=True).params
        for name, flag in flags.items():
            if given[name] != defaults[name]:
                passed.add(flag)
            if ignored[0] == flag:
                given[name] = defaults[name]
        return callback(**given)

    command.callback = call


def pytest_sessionstart():
    objects, seen = list(api_listing.public_objects()), {}
    for path, value in objects:
        if api_listing.is_alias(value):
            continue
        if not inspect.isclass(value):
            module, _, name = path.rpartition(".")
            setattr(sys.modules[module], name, seen.setdefault(value, watched(name, value)))
            continue
        built = ["__init__"] * api_listing.is_built_by_users(value)
        for name in (*built, *(n for n, call in api_listing.members(value) if call is not None)):
            owner = next(base for base in value.__mro__ if name in vars(base))
            if inspect.isfunction(vars(owner)[name]) and (owner, name) not in seen:
                seen[owner, name] = watched(f"{owner.__name__}.{name}", vars(owner)[name])
                setattr(owner, name, seen[owner, name])
    for command in main.commands.values():
        watch_command(command)
    assert pcjax.fit_mean.__wrapped__


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    passed.clear()
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    reports = runtestprotocol(item, nextitem=nextitem)
    for option in sorted(passed - noticed) if all(r.passed for r in reports) else ():
        ignored[0] = option
        if any(r.failed for r in runtestprotocol(item, log=False, nextitem=nextitem)):
            noticed.add(option)
        ignored[0] = None
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def pytest_sessionfinish(session):
    print("\nNo test fails without:", *sorted(OPTIONS - noticed), sep="\n  ")
    print(f"{len(noticed)} of {len(OPTIONS)} options are tested")
    if OPTIONS - noticed:
        session.exitstatus = 1
