"""Small files share a report's programs, and their pages do not show it."""

import re

import pytest
from support import close, compiles_nothing, quiet

import pcjax
from pcjax._compiling import kernels
from pcjax._numerics import padding

pytestmark = [pytest.mark.thorough, quiet]


def words(data, folder):
    """The page without its pictures."""
    pcjax.report(data, folder / "report.html", by="treatment")
    page = (folder / "report.html").read_text("utf-8")
    return re.sub(r"<svg.*?</svg>|base64,[^\"]*", "", page, flags=re.DOTALL)


def test_programs_are_shared_and_no_figure_changes(tmp_path, monkeypatch):
    data = pcjax.datasets.bladder()
    monkeypatch.setenv("PCJAX_COMPILE", "quick")
    tight = words(data, tmp_path)
    monkeypatch.setattr(kernels, "first_programs_are_provisional", lambda: True)
    assert words(data, tmp_path) == tight
    with compiles_nothing():
        words(data.subset("size < 3"), tmp_path)


def test_seeded_imputations_do_not_change():
    def imputed():
        return pcjax.impute_dropouts(pcjax.datasets.bladder(), "treatment", 64, imputations=200)

    with padding.coarse_padding():
        coarse = imputed()
    close(coarse.ratios.value, imputed().ratios.value, 0, 0)
