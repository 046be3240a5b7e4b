"""The report: what it says, that its code gives its numbers, and how a browser shows it."""

import base64
import functools
import html
import os
import re
import shutil
import tempfile
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats
from support import bladder_frame, quiet, read

import pcjax
from pcjax import datasets
from pcjax._core.names import whole_numbers_first
from pcjax.present import _labels, _words

pytestmark = [pytest.mark.thorough, quiet]
HOSTILE = ["<script>alert(1)</script>", r"$\nosuchcommand$ 薬", "_=it's"]
FOLDER = tempfile.TemporaryDirectory()


def hostile():
    frame = bladder_frame()
    frame["<b>arm"] = frame.treatment.map(dict(zip(frame.treatment.unique(), HOSTILE)))
    return read(frame)


def current_status():
    return pcjax.read_panel(
        pcjax.simulate.CurrentStatusDesign((60, 60), scales=(1, 3))(0).to_frame()
    )


def clustered():
    frame = datasets.epilepsy().to_frame()
    site = frame["id"].astype(int) % 6 + 6 * (frame.treatment == "placebo")
    return pcjax.read_panel(frame.assign(site=site, old=frame.age > 30))


CASES = {
    "panel": (
        hostile,
        {"by": "<b>arm", "formula": "number + size + treatment", "title": HOSTILE[0]},
    ),
    "events": (datasets.infections, {"by": "treatment", "formula": "treatment"}),
    "gaps": (lambda: datasets.infections().to_gaps(), {"by": "treatment", "unit": "days"}),
    "status": (current_status, {"by": "group"}),
    "deaths": (datasets.bladder_events, {"by": "treatment", "reference": "thiotepa"}),
    "clustered": (
        clustered,
        {"by": "treatment", "cluster": "site", "strata": "old", "adjust": "base", "seed": 3},
    ),
    "plan": (
        datasets.infections,
        {"by": "treatment", "primary": "event_rates", "subgroups": "sex", "margin": 0.8},
    ),
    "one group": (datasets.infections, {}),
}


def written(name, data, **options):
    path = Path(FOLDER.name, f"{name}.html")
    return pcjax.report(data, path, **options), path.read_text("utf-8")


@functools.cache
def case(name):
    data, options = CASES[name][0](), CASES[name][1]
    return data, *written(name, data, **options)


def words(markup):
    return html.unescape(re.sub("<[^>]*>", " ", markup))


def test_it_opens_with_the_mean_ratio():
    data, opening, page = case("events")
    effect = pcjax.mean_ratio(data, "treatment")
    lower, upper = effect.interval()
    assert opening == (
        f"Compared with placebo, the mean number of events was {1 - effect.ratio:.0%} "
        f"lower with interferon (mean ratio {effect.ratio:.2f}, 95% interval "
        f"{lower:.2f} to {upper:.2f}; p = {effect.pvalue:.4f})."
    )
    assert words(page.partition("</h1>")[2]).strip().startswith(opening)
    assert "treatment: interferon against placebo" in page and "Time (days)" in page
    rate_table = _words.p_value(pcjax.event_rates(data, "treatment").pvalue)
    assert f"assumes constant rates and negative binomial counts ({rate_table})" in page
    assert "Lawless and Nadeau (1995)" in page and "Ghosh" not in page


def test_several_groups_have_one_p_value_and_deaths_beside_it():
    data, opening, page = case("panel")
    assert re.findall(r"p = ([\d.]+)", opening) == [
        f"{pcjax.mean_ratio(data, '<b>arm').pvalue:.2f}"
    ]
    assert f"Deaths: 7 of 31 with {HOSTILE[1]}" in opening
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert not re.search(r"\[T\.|\de-\d\d|\bnan\b", words(page))


def test_method_picks_the_p_value():
    data = case("events")[0]
    for options in ({"method": "gaps"}, {"weight": "early"}):
        opening, _ = written("chosen", data, by="treatment", **options)
        pvalue = pcjax.compare(data, "treatment", **options).pvalue
        assert "mean ratio 0.35" in opening and f"{_words.p_value(pvalue)} by the" in opening
        assert ("early" if "weight" in options else "gaps") in opening
    with pytest.raises(ValueError, match="Unknown method"):
        written("chosen", data, by="treatment", method="none")


def shown(logs, index=0):
    figures = np.exp([logs.value, *logs.interval()])[:, index]
    return _words.with_interval(figures, _words.ratio)


def row_of(page, title):
    return re.search(rf">{re.escape(title)}</th>(.*?)</tr>", page)[1]


def test_the_primary_analysis_leads_and_the_rest_follows():
    data = case("events")[0]
    options = {"by": "treatment", "strata": "sex", "margin": 0.6, "subgroups": "age >= 15"}
    opening, page = written("rates", data, primary="proportional_rates", **options)
    fit = pcjax.fit_proportional_rates(data, "treatment + strata(sex)")
    assert f"rate ratio {np.exp(fit.coef[0]):.2f}" in opening
    against = stats.norm.cdf((fit.coef[0] - np.log(0.6)) / fit.stderr[0])
    assert _words.p_value(fit.pvalues[0]) in opening and _words.p_value(against) in opening
    for title in ("interferon", "Main analysis", "All subjects"):
        assert shown(fit.estimates()) in row_of(page, title)
    within = pcjax.subgroups(
        data, "treatment", "age >= 15", "strata(sex)", method="proportional_rates"
    )
    assert shown(within.estimates(), 1) in row_of(page, "age &gt;= 15: yes")
    assert "Mean ratio</th>" in page and "the proportional rates model was refitted" in page
    assert shown(pcjax.event_rates(data, "treatment").ratios) in row_of(
        case("plan")[2], "interferon"
    )
    with pytest.raises(ValueError, match="its own test"):
        written("rates", data, by="treatment", primary="joint", method="gaps")


def test_the_joint_model_as_primary():
    data = case("deaths")[0]
    opening, page = written("joint", data, by="treatment", primary="joint", subgroups="number > 1")
    fit = pcjax.fit_joint(data, "treatment")
    assert _words.p_value(fit.events.wald_test().pvalue) + " for no difference" in opening
    assert shown(fit.events, 1) in row_of(page, "thiotepa") and shown(fit.deaths, 1) in page
    many = data.with_covariates({"many": 1.0 * (data["number"] > 1)})
    crossed = pcjax.fit_joint(many, "treatment * many", "treatment").events
    assert shown(crossed) in row_of(page, "number &gt; 1: no")


def test_an_arm_with_no_events_under_the_rate_table():
    rows = datasets.infections().to_frame()
    rows["event"] *= rows.treatment == "placebo"
    data = pcjax.read_events(rows, time="stop")
    options = {"by": "treatment", "reference": "placebo", "margin": 0.8, "per": 365}
    opening, page = written("none", data, primary="event_rates", **options)
    assert "0 to 0.067; a group with no events leaves no p-value" in opening
    assert "not tested against 0.8" in opening and not re.search(r"\bnan\b", words(page))


def test_a_word_document_of_three_arms_from_a_sas_file(tmp_path):
    doses = {"placebo": "Placebo", "pyridoxine": "Drug 5 mg", "thiotepa": "Drug 10 mg"}
    frame = bladder_frame()
    frame["arm"] = frame.pop("treatment").map(doses)
    frame["prior"] = np.where(frame.number > 1, ">=2", "1")
    labels = {"prior": "Earlier tumours"}
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", column_labels=labels)
    options = {"by": "arm", "reference": "Placebo", "adjust": "prior", "planned": 64}
    opening, _ = written("sas", read(tmp_path / "a.xpt"), tables=tmp_path / "a.docx", **options)
    assert re.match("Compared with Placebo, and adjusted for Earlier tumours.*5 mg.*10 mg", opening)
    document = docx.Document(tmp_path / "a.docx")
    texts = [paragraph.text for paragraph in document.paragraphs]
    assert texts[1] == opening and "Table 1. The main result, against Placebo" in texts
    assert [row.cells[0].text for row in document.tables[0].rows][1:] == [*doses.values()][1:]
    assert texts[texts.index("Table 1. The main result, against Placebo") + 1].startswith(
        "The mean ratio was estimated in"
    )
    assert sum("The tipping point for Drug" in text for text in texts) == 2
    assert len(document.inline_shapes) == sum(text.startswith("Figure ") for text in texts) > 5


def test_the_order_of_groups_and_a_fleets_words():
    data = case("events")[0]
    opening, _ = written("order", data, by="treatment", order=["interferon", "placebo"])
    assert opening.startswith("Compared with interferon")
    _, opening, page = case("one group")
    assert opening.startswith("128 units had 76 failures.")
    assert not re.search(
        "[Ss]ubject|[Ee]vents", words(page.partition("</h1>")[2].partition("<h2>What was")[0])
    )
    with pytest.warns(pcjax.AssumptionWarning, match="method= and weight= had no effect"):
        opening, _ = written("patients", data, fleet=False, method="gaps")
    assert opening.startswith("128 subjects had 76 events.")


@pytest.mark.parametrize(
    "labels",
    [
        ["2.5 mg", "5 mg", "10 mg"],
        ["<65", "65-74", ">=75"],
        ["Drug Low Dose", "Drug High Dose", "Placebo"],
        ["0", "1", ">1"],
    ],
)
def test_alphabetical_order_gives_way_to_the_natural(labels):
    assert _labels.in_order(sorted(labels, key=whole_numbers_first)) == labels
    assert _labels.in_order(labels[::-1]) == labels[::-1]


def test_it_lists_what_it_was_given():
    given = {"title": "Heading", "options": {"site": "Ward"}, "notes": ["Take care."], "seed": 41}
    _, page = written("given", case("events")[0], unit="moons", source="load()", **given)
    assert all(
        f">{text}<" in page for text in ("Heading", "Ward", "Take care.", 41, "Time (moons)")
    )
    assert "data = load()" in page and "seed=41" in page


def test_it_says_what_was_left_out_and_what_was_not_checked():
    rows = datasets.infections().to_frame()
    data = pcjax.read_events(rows, time="stop", start="start", where="age < 40")
    _, page = written("left", data.with_weights(data["age"] > 1))
    left = (rows.age >= 40).sum()
    assert re.search(rf"where=[^<]*</th><td[^>]*>{left}<", page)
    assert f"who are left out: {(data['age'] <= 1).sum()}." in page
    assert "Not checked.</strong> Every interval" in page and "valid" not in page


def test_the_design_reaches_the_ratio_and_an_ignored_one_is_pointed_out():
    data, opening, _ = case("clustered")
    effect = pcjax.mean_ratio(data, "treatment", "base", strata="old", cluster="site", seed=3)
    assert _words.ratio(effect.interval()[1]) in opening and "adjusted for base" in opening
    assert "families? It seems so" in written("plain", data, by="treatment")[1].partition("<h2>")[0]
    assert case("deaths")[1].startswith("Compared with thiotepa")


def test_the_test_of_curves_keeps_to_the_times_that_groups_share():
    frame = bladder_frame()
    frame = frame[(frame.treatment != "thiotepa") | (frame.time <= 36)]
    shared = pcjax.comparison.shared_times(read(frame), "treatment")
    times = frame[frame.time > 0].groupby("treatment").time
    start, end = times.min().max(), times.max().min()
    assert f"so only visits from {start} to {end}" in shared.reason
    totals = frame.assign(count=frame.groupby("id")["count"].cumsum())
    # Time 0 keeps the subjects who have no other visit in range.
    unseen = frame.drop_duplicates("id").assign(time=0, count=0)
    rows = pd.concat([unseen, totals[totals.time.between(start, end)]])
    tests = (pcjax.compare(d, "treatment") for d in (shared.data, read(rows, cumulative=True)))
    assert next(tests).pvalue == pytest.approx(next(tests).pvalue)


def figures_of(value):
    """What a reader would find on printing it."""
    if isinstance(value, pd.DataFrame | pd.Series):
        ids = value.index.astype(float) if value.index.name == "id" else []
        numbers = value.select_dtypes("number") if value.ndim == 2 else value
        return np.append(numbers.to_numpy(float), ids)
    if hasattr(value, "pvalue"):
        names = ("pvalue", "dispersion", "permutations", "effect")
        ends = value.interval() if hasattr(value, "effect") else ()
        return np.hstack([*(getattr(value, name, []) for name in names), *ends])
    return np.ravel(value) if isinstance(value, list | float) else []


@pytest.mark.parametrize("name", CASES)
def test_its_code_gives_every_number(name, recwarn):
    data, _, page = case(name)
    code = html.unescape(re.search("<code>(.*)</code>", page, re.DOTALL)[1])
    assert not re.search(r"\._", code)
    names = {"data": data}
    exec(code, names)
    # Without the dense curves, a wrong number is unlikely to find a match by chance.
    for key in ("curves", "survival", "at_risk", "gap_curves", "gap_at_risk"):
        if key in names:
            times = names["gap_times" if key.startswith("gap") else "times"]
            names[key] = names[key][names[key].index.get_level_values("time").isin(times)]
    known = np.abs(np.hstack([figures_of(value) for value in names.values()]))
    stated = " ".join(
        [repr(names["reading"]), *(str(w.message) for w in recwarn), repr(names.get("shared"))]
    )

    body = page.partition("</h1>")[2].partition("<h2>Methods")[0]
    pictures = html.unescape(" ".join(re.findall('alt="([^"]*)"', body)))
    text = re.sub(
        r"95%|2\.5% level|below 0\.8|\d{4}b?\)|p [<≤] 0\.001|p > 0\.99|alert\(1\)"
        r"|\b[01]\b(?![.,]\d)",
        "",
        words(body) + pictures,
    )
    found = re.findall(r"(\d(?:[\d,]*\d)?(?:\.(\d+))?)(% (?:lower|higher))?", text)
    assert len(found) > 15
    for shown, decimals, change in found:
        candidates = 100 * np.abs(names["ratios"].ratio - 1) if change else known
        near = np.abs(candidates - float(shown.replace(",", ""))) <= 0.5001 * 10.0 ** -len(decimals)
        quoted = re.search(rf"(?<![\d.]){re.escape(shown)}(?!\d)", stated)
        assert near.any() or quoted or f"the {shown} groups" in text, shown


@pytest.mark.parametrize(
    "function, value, text",
    [
        (_words.p_value, 5.346e-15, "p < 0.001"),
        (_words.p_value, 0.001, "p ≤ 0.001"),
        (_words.p_value, 0.04996, "p = 0.04996"),
        (_words.ratio, 0.9996, "0.9996"),
        (_words.ratio, np.inf, "∞"),
        (_words.number, -12345.6, "−12,346"),
        (_words.with_interval, (0, 0, 0), "0 (no interval)"),
    ],
)
def test_rounding_never_misleads(function, value, text):
    assert function(value) == text


def test_terms_name_the_column_and_the_level():
    data = read(
        bladder_frame().assign(many=lambda f: 1 * (f.number > 1), arm=lambda f: f.treatment + ":]")
    )
    labels = _labels.term_labels(data, "many + log(size) * C(arm, Treatment('thiotepa:]'))")
    assert labels["many"] == "many: 1 against 0"
    assert "(log(size), per unit) × (arm: placebo:] against thiotepa:])" in labels.values()


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    driver = shutil.which("chromedriver")
    if driver is None:
        pytest.skip("chromedriver is not installed")
    options = webdriver.ChromeOptions()
    flags = (
        "headless disable-gpu disable-dev-shm-usage disable-background-networking "
        "disable-component-update"
    )
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in flags.split() + ["no-sandbox"] * as_root:  # Chromium's rule for root
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


LAYOUT = """
const images = [...document.images];
return {
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  fetched: performance.getEntriesByType('resource').length,
  scripts: document.scripts.length,
  described: images.every(image => image.alt.length > 30),
  scales: images.map(image => image.width / image.naturalWidth),
}"""


@pytest.mark.parametrize("name", CASES)
def test_in_a_browser(name, browser):
    case(name)
    browser.get(Path(FOLDER.name, f"{name}.html").as_uri())
    # A phone, a sheet of paper and a desktop.
    for width, medium in ((360, "screen"), (660, "print"), (1280, "screen")):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": medium})
        found = browser.execute_script(LAYOUT)
        assert found["overflow"] <= 0 and found["fetched"] == found["scripts"] == 0
        assert found["described"] and len(found["scales"]) > 1
        assert all(0.6 < scale < 1.3 for scale in found["scales"])  # text of 8 pixels or more
    assert not browser.get_log("browser")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert 1 < base64.b64decode(browser.print_page()).count(b"/Type /Page\n") < 12
