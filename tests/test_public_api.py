"""A program written against a release must run on every later one."""

import inspect
import json

import api_listing

import pcjax

PINNED = json.loads(api_listing.PIN.read_text())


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
    assert f"\nversion: {pcjax.__version__}\n" in (api_listing.ROOT / "CITATION.cff").read_text()
