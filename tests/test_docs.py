"""Every Python block in the README and the manual runs, as do the examples."""

import re
import shlex

import pytest
from support import ROOT, bladder_frame, quiet

from pcjax.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COSTLY = ("events", "regression")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@quiet
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem in COSTLY)) for p in PAGES],
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bladder_frame().to_csv("visits.csv", index=False)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    # Commands may be long runs or name the reader's own file, so only their options are checked.
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("pcjax "):
            _, name, *arguments = shlex.split(line, comments=True)
            assert main.commands[name].make_context(name, arguments).params
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", prose):
        assert (page.parent / link).exists(), link
