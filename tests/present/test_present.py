import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import bladder_frame, close, quiet, read

import pcjax

pytestmark = quiet
HOSTILE = ["<script>alert(1)</script>", r"$\nosuchcommand$", "_=1+1"]


def hostile():
    frame = bladder_frame()
    frame["<b>arm"] = frame.treatment.map(dict(zip(frame.treatment.unique(), HOSTILE)))
    return read(frame)


def test_plot_labels_stay_text_and_curves_are_the_fits():
    fits, figure = pcjax.fit_mean(hostile(), by="<b>arm"), Figure()
    ax = fits.plot(figure.subplots())
    figure.draw_without_rendering()
    assert {text.get_text().replace("\\$", "$") for text in ax.get_legend().texts} == set(HOSTILE)
    for line, fit in zip(ax.lines, fits.values()):
        close(line.get_ydata(), fit(line.get_xdata()))


def test_every_other_plot_draws():
    gaps = pcjax.datasets.bladder_gaps(first_four=True)
    study = pcjax.monte_carlo(
        lambda a: lambda key: jax.random.uniform(key) ** a, lambda p: p, 50, sweep={"a": [1.0, 2.0]}
    )
    results = (
        pcjax.gap_fit_test(gaps),
        pcjax.koziol_green_test(gaps),
        pcjax.fit_gap_distribution(gaps, by="treatment"),
    )
    model = pcjax.fit_proportional_means(pcjax.datasets.bladder(), "number + size + treatment")
    for plot in (*(result.plot for result in results), model.plot, study.plot, study.plot_qq):
        ax = plot(Figure().subplots())
        ax.figure.draw_without_rendering()
        assert (
            ax.get_xlabel()
            and all(np.isfinite(line.get_xydata()).all() for line in ax.lines)
            and ax.lines
        )


def test_a_notebook_shows_tables_in_which_text_stays_text():
    data = hostile()
    fits = pcjax.fit_mean(data, by="<b>arm")
    for shown in (data, fits, pcjax.compare(data, "<b>arm")):
        page = shown._repr_html_()
        assert "<table" in page and "<script" not in page and "<b>" not in page
    assert f"{fits[HOSTILE[0]].summary()['mean'].iloc[0]:.4g}" in fits._repr_html_()
    assert "DID NOT CONVERGE" in fits.members[0]._replace(converged=False)._repr_html_()
    assert jax.tree.map(lambda *x: np.stack(x), *fits.members[:2])._repr_html_() is None


@pytest.mark.parametrize("name", ["bladder", "bladder_events", "bladder_gaps"])
def test_data_plot_a_line_per_subject(name):
    data = getattr(pcjax.datasets, name)()
    ax = data.plot(Figure().subplots(), by="treatment")
    heights = {segment[0, 1] for segment in ax.collections[0].get_segments()}
    assert len(heights) == data.n_subjects and ax.get_xlabel() == "Time (months)"
    assert "thiotepa" in [text.get_text() for text in ax.get_legend().texts]


def test_a_table_of_curves_and_their_differences():
    fits = pcjax.fit_mean(pcjax.datasets.infections(), by="treatment")
    table = pcjax.inference.curve_table(fits, [300, 430], 0.9)
    (m0, l0, u0), (m1, l1, u1) = ((fit(300), *fit.band(300, 0.9)) for fit in fits.values())
    ends = m1 - m0 - np.hypot(m1 - l1, u0 - m0), m1 - m0 + np.hypot(u1 - m1, m0 - l0)
    close(table.loc["interferon", 300], [m1, l1, u1, m1 - m0, *ends])
    close(pcjax.inference.difference_band(*fits.members[::-1], 300, 0.9), ends)
    # Only the placebo arm was followed that long.
    assert table.loc["interferon", 430].isna().all() and table.estimate["placebo", 430] > 0
