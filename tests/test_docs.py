"""Every Python block in the README and the manual runs."""

import doctest
import os
import re
import shlex
import shutil
from unittest import mock

import pytest
from matplotlib import pyplot
from support import ROOT, bladder_frame, quiet

import pcjax
from pcjax._core.declarations import DECLARED
from pcjax.cli import main

pytestmark = pytest.mark.thorough
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ARTICLES = sorted((ROOT / "docs" / "articles").glob("*.md"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@quiet
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bladder_frame().to_csv("visits.csv", index=False)
    names = {}
    pcjax.supported()
    with mock.patch.dict(DECLARED):  # a page may declare a method of its own
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), names)
    check_commands_and_links(page)


@quiet
@pytest.mark.parametrize("page", ARTICLES, ids=lambda page: page.stem)
def test_article(page, tmp_path, monkeypatch):
    """What it prints is what its code prints. `make figures` keeps the pictures that it draws."""
    monkeypatch.chdir(tmp_path)
    session = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.stem, "", 0
    )
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(session)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed
    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn and drawn == set(re.findall(r"\]\((\S+\.png)\)", page.read_text("utf-8")))
    for name in drawn if os.environ.get("PCJAX_FIGURES") else ():
        shutil.copy(name, page.parent)
    check_commands_and_links(page)


def check_commands_and_links(page):
    # Commands may be long runs or name the reader's own file, so only their options are checked.
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("pcjax "):
            _, name, *arguments = shlex.split(line, comments=True)
            assert main.commands[name].make_context(name, arguments).params
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", prose):
        assert (page.parent / link).exists(), link


def test_the_table_of_features_is_current():
    page = (ROOT / "docs" / "histories.md").read_text("utf-8")
    for name, cells in pcjax.supported().iterrows():
        assert f"| `{name}` | {' | '.join(cells)} |" in page, "run python docs/summarise.py"
