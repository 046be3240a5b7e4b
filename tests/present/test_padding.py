"""Small files share a report's programs, and their pages do not show it."""

import contextlib
import re

import jax
import pytest
from support import quiet

import pcjax
from pcjax._numerics import padding
from pcjax.simulate import EventDesign, GridVisits, PanelDesign

pytestmark = [pytest.mark.thorough, quiet]
MEANS = lambda t: t / 4, lambda t: t / 3  # noqa: E731
READ = {
    "visits": lambda n: pcjax.read_panel(
        PanelDesign((n, n), MEANS, GridVisits([2, 4, 7, 10], 0.9, 0.3), 0.5)(0).to_frame()
    ),
    "events": lambda n: pcjax.read_events(
        EventDesign((n, n), MEANS, (5.0, 10.0), 0.5, death_rate=0.03)(0).to_frame(),
        start="start",
        time="stop",
        died="died",
    ),
}


def words(data, folder):
    """The page without its pictures."""
    pcjax.report(data, folder / "report.html", by="group", planned=10.0)
    page = (folder / "report.html").read_text("utf-8")
    return re.sub(r"<svg.*?</svg>|base64,[^\"]*", "", page, flags=re.DOTALL)


@pytest.mark.parametrize("kind", READ)
def test_coarse_padding_changes_no_figure(kind, tmp_path, monkeypatch):
    data = READ[kind](35)
    coarse = words(data, tmp_path)
    monkeypatch.setattr(padding, "coarse_padding", contextlib.nullcontext)
    assert words(data, tmp_path) == coarse


@pytest.mark.parametrize("kind", READ)
def test_a_file_of_another_size_shares_the_programs(kind, tmp_path):
    small, large, compiled = READ[kind](35), READ[kind](300), []
    pcjax.report(small, tmp_path / "report.html", by="group")

    def listen(event, *_, **details):
        compiled.extend([details["fun_name"]] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        pcjax.report(large, tmp_path / "report.html", by="group")
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
