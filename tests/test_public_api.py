"""A program written against a release must run on every later one."""

import importlib
import inspect
import json
import re

import api_listing

import pcjax

PINNED = json.loads(api_listing.PIN.read_text("utf-8"))


def positional(signature):
    return signature[: signature.index("*")] if "*" in signature else signature


def test_pinned_names_and_signatures_still_work():
    current = api_listing.listing()
    assert not PINNED.keys() - current.keys()
    for name, pinned in PINNED.items():
        if pinned is not None:
            assert positional(current[name])[: len(positional(pinned))] == positional(pinned), name
            assert set(pinned) - {"*"} <= set(current[name]), name


def test_additions_are_pinned():
    assert api_listing.listing() == PINNED, "run python tests/api_listing.py"


def test_public_functions_have_an_example():
    for name, value in api_listing.public_objects():
        assert (
            inspect.isclass(value) or api_listing.is_alias(value) or ">>>" in inspect.getdoc(value)
        ), name


def test_the_citation_names_this_version():
    assert f"\nversion: {pcjax.__version__}\n" in (api_listing.ROOT / "CITATION.cff").read_text(
        "utf-8"
    )


def shown_functions():
    for name, value in api_listing.public_objects():
        package, _, own = name.rpartition(".")
        is_function = (
            callable(value) and not inspect.isclass(value) and not api_listing.is_alias(value)
        )
        if is_function and own in dir(importlib.import_module(package)):
            yield name, value


def test_public_functions_document_each_argument_and_what_they_return():
    for name, function in shown_functions():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        for argument in signature.parameters:
            assert re.search(rf"^    \**{argument}: ", text, re.MULTILINE), (name, argument)
        assert "Returns:" in text or signature.return_annotation is None, name


def test_plumbing_is_importable_but_not_shown():
    assert "solve_mean" not in dir(pcjax.mean) and pcjax.mean.solve_mean
    assert "fit_mean" in dir(pcjax.mean) and "require_events" not in dir(pcjax.datasets.bladder())


def test_every_citation_is_in_the_bibliography():
    listed = (api_listing.ROOT / "pcjax" / "references.md").read_text("utf-8")
    files = [*api_listing.ROOT.glob("pcjax/**/*.py"), *api_listing.ROOT.glob("docs/**/*.md")]
    for file in files:
        text = " ".join(file.read_text("utf-8").split())
        for author, year in re.findall(
            r"([A-Z][a-z]+)(?: et al\.|'s)? \(?((?:19|20)\d\d)[);,]", text
        ):
            assert re.search(rf"^- [^(]*{author}[^(]*\({year}\)", listed, re.MULTILINE), (
                file,
                author,
            )
