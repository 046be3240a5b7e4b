"""The code in the README and the manual runs, and prints what the pages say that it prints.

`make figures` writes what it prints and draws into the pages.
"""

import contextlib
import doctest
import io
import os
import re
import runpy
import shlex
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from matplotlib import pyplot
from support import ROOT, bladder_frame, close, quiet

import pcjax
from pcjax._core.declarations import DECLARED
from pcjax.cli import main
from pcjax.validation._scenarios import catalogue

pytestmark = pytest.mark.thorough
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block of text straight after a script is what that prints.
BLOCK = re.compile(r"^```(python|pycon|sh)\n(.*?)^```(\n\n```text\n.*?^```)?", re.DOTALL | re.M)
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


def printed_by(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def transcript(code, names):
    """The session again, with what each statement prints now."""
    text = ""
    for example in doctest.DocTestParser().get_examples(code):
        text += ">>> " + example.source.rstrip().replace("\n", "\n... ") + "\n"
        text += printed_by(compile(example.source, "<page>", "single"), names)
    return text


def rerun(text):
    names = {}

    def block(match):
        language, code, output = match.groups()
        if language == "python":
            printed = printed_by(compile(code, "<page>", "exec"), names)
            return f"```python\n{code}```" + f"\n\n```text\n{printed}```" * bool(output)
        if language == "sh":  # these may be long, or name the reader's own file
            for line in re.findall("^pcjax (.*)", code.replace("\\\n", ""), re.MULTILINE):
                name, *arguments = shlex.split(line, comments=True)
                assert main.commands[name].make_context(name, arguments).params
        return f"```pycon\n{transcript(code, names)}```" if language == "pycon" else match[0]

    pcjax.supported()
    with mock.patch.dict(DECLARED):  # a page may declare a method of its own
        return BLOCK.sub(block, text)


@quiet
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bladder_frame().to_csv("visits.csv", index=False)
    written = page.read_text("utf-8")
    found = rerun(written)
    pyplot.close("all")
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", BLOCK.sub("", written))
    pictures = {Path(link).name: page.parent / link for link in links if link.endswith(".png")}
    assert {picture.name for picture in tmp_path.glob("*.png")} == pictures.keys()
    if os.environ.get("PCJAX_FIGURES"):
        page.write_text(written := found, "utf-8")
        for name, place in pictures.items():
            shutil.copy(name, place)
    # The sixth digit of an iterative fit depends on the processor and on how it was compiled.
    assert NUMBER.sub("#", found).split() == NUMBER.sub("#", written).split()
    close(*([*map(float, NUMBER.findall(text))] for text in (found, written)), 1e-4, 1e-9)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_share_of_figures_that_reproduce_is_that_of_the_table():
    found = pd.read_csv(ROOT / "docs" / "reproduction.csv")
    tables = [n for n, spec in catalogue().items() if spec["kind"] == "table" and "rows" in spec]
    agrees = found.agrees[found.scenario.isin(tables)]
    for page in ("README.md", "docs/reproduction.md"):
        claim = re.search(r"Of (\S+) simulated figures\D*(\d+%)", (ROOT / page).read_text("utf-8"))
        assert claim.groups() == (f"{len(agrees):,}", f"{agrees.mean():.0%}")


def test_the_tables_that_come_from_the_code_are_current():
    summaries = runpy.run_path(str(ROOT / "docs" / "summarise.py"))
    for name in summaries["TABLES"]:
        page, current = summaries["with_table"](name)
        assert page.read_text("utf-8") == current, "run python docs/summarise.py"
