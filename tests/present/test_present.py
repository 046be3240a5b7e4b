import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from support import bladder_frame, close, quiet, read

import pcjax

pytestmark = quiet
HOSTILE = ["<script>alert(1)</script>", r"$\nosuchcommand$", "_=1+1"]


def hostile():
    frame = bladder_frame()
    frame["<b>arm"] = frame.treatment.map(dict(zip(frame.treatment.unique(), HOSTILE)))
    return read(frame)


def test_the_report_is_complete_and_keeps_text_as_text(tmp_path):
    data = hostile()
    finding = pcjax.report(
        data,
        tmp_path / "r.html",
        by="<b>arm",
        formula="number + size + treatment",
        title=HOSTILE[0],
    )
    page = (tmp_path / "r.html").read_text()
    assert "p = 0.07197" in finding and "0.4506" in page and pcjax.__version__ in page
    assert (
        "<script" not in page
        and "<b>" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("http-equiv", "").split("base64")[0]
    )
    assert page.count("<h2>") == 7 and page.count('src="data:image/png') == page.count('src="') == 2


def test_the_report_keeps_to_the_times_that_groups_share(tmp_path):
    frame = bladder_frame()
    frame = frame[(frame.treatment != "thiotepa") | (frame.time <= 36)]
    finding = pcjax.report(read(frame), tmp_path / "r.html", by="treatment")
    times = frame[frame.time > 0].groupby("treatment").time
    start, end = times.min().max(), times.max().min()
    assert f"so only visits from {start} to {end}" in (tmp_path / "r.html").read_text()
    totals = frame.assign(count=frame.groupby("id")["count"].cumsum())
    # Time 0 keeps the subjects who have no other visit in range.
    unseen = frame.drop_duplicates("id").assign(time=0, count=0)
    shared = pd.concat([unseen, totals[totals.time.between(start, end)]])
    expected = pcjax.compare(read(shared, cumulative=True), "treatment")
    assert f"p = {expected.pvalue:.4g}" in finding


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


def test_the_report_of_event_times(tmp_path):
    page = tmp_path / "r.html"
    assert "p = 0.0007253" in pcjax.report(pcjax.datasets.infections(), page, by="treatment")
    assert all(mean in page.read_text() for mean in ("0.2466", "0.03175", "0.893", "0.2795"))
    pcjax.report(pcjax.datasets.bladder_events(), page, by="treatment", formula="number")
    assert "Survival curves" in page.read_text() and "while_alive[thiotepa]" in page.read_text()
