"""Rewrite the manual's tables that come from the code, or from the CSV files beside it."""

import re
from pathlib import Path

import pandas as pd

import pcjax
from pcjax.cli import main
from pcjax.validation._scenarios import catalogue

HERE = Path(__file__).parent
ONE_SCHEDULE = ("integrated", "score", "likelihood_score", "rate", "compare_visits")
NEGATIVE_BINOMIAL = ("plain", "allocation 1:9", "rare events")


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in rows)


def reproduction():
    rows, found = [], pd.read_csv(HERE / "reproduction.csv")
    for name in pcjax.simulate.scenarios().query("kind == 'table'").index:
        part, total = found[found.scenario == name], len(catalogue()[name].get("rows", ()))
        run = f"{part.setting.nunique()} of {total}" if total else "real data"
        rows.append(
            [f"`{name}`", run, f"{part.agrees.sum()} of {len(part)}", f"{part.agrees.mean():.0%}"]
        )
    return pd.DataFrame(rows, columns=["Scenario", "Rows run", "Figures that agree", "Share"])


def calibration():
    found = pd.read_csv(HERE / "calibration.csv").query("metric in ['size', 'coverage']")
    unequal, method = found.design.str.contains("unequal=1"), found.result.str.split("/").str[0]
    outside = unequal & method.isin(ONE_SCHEDULE)
    outside |= unequal & (method == "visit_adjusted") & found.design.str.contains("continuous")
    outside |= found.result.isin(["rate/early", "rate/late"]) & found.design.str.contains(
        "continuous"
    )
    informative = found.design.isin(["leaving after events", "unequal deaths"])
    outside |= informative & (method == "unequal_visits, in trials")
    outside |= (found.design == "unequal deaths") & (method == "mean_ratio")
    outside |= (found.part == "analysis_plan") & ~found.design.isin(NEGATIVE_BINOMIAL)
    outside |= found.result.str.contains("(?:laplace|mil_hdbk_189).*bursts")
    found = found.assign(Assumptions=outside.map({False: "hold", True: "broken"}))
    found = found[~(outside & (method == "compare_visits"))]
    rows = []
    for (metric, name, holds), part in found.groupby(
        ["metric", "result", "Assumptions"], sort=False
    ):
        spans = part.groupby("n").value.agg(
            lambda v: " to ".join(dict.fromkeys(f"{x:.3f}" for x in (v.min(), v.max())))
        )
        counts = (part.replicates + part.failures).groupby(part.n).max()
        cells = [spans.get(n, "not run") for n in (30, 100, 300)]
        rows.append(
            [metric, f"`{name}`", holds, *cells, ", ".join(map(str, counts)), part.failures.sum()]
        )
    columns = ["Metric", "Of", "Assumptions", "30", "100", "300", "Replicates", "Failed"]
    return pd.DataFrame(rows, columns=columns).sort_values(
        ["Metric", "Assumptions"], ascending=False, kind="stable"
    )


def supported():
    table = pcjax.supported().rename(columns=lambda name: name.replace("_", " ").capitalize())
    return table.rename(index="`{}`".format).rename_axis("Method").reset_index()


def commands():
    rows = [(f"`{name}`", command.help) for name, command in main.commands.items()]
    return pd.DataFrame(rows, columns=["Command", "What it does"])


def extras():
    project = (HERE.parent / "pyproject.toml").read_text("utf-8")
    rows = re.findall(r"^(\w+) = \[.*\]  # (.*)", project, re.MULTILINE)
    return pd.DataFrame([(f"`{name}`", adds) for name, adds in rows], columns=["Extra", "Adds"])


TABLES = {
    "reproduction": (reproduction, "reproduction.md"),
    "calibration": (calibration, "calibration.md"),
    "supported": (supported, "histories.md"),
    "commands": (commands, "getting-started.md"),
    "extras": (extras, "getting-started.md"),
}


def with_table(name):
    """The page that has this table, and its text with the table as it is now."""
    table, page = TABLES[name][0](), HERE / TABLES[name][1]
    before, rest = page.read_text("utf-8").split(opening := f"<!-- {name} -->\n")
    return page, before + opening + markdown(table) + rest[rest.index("<!-- end -->") :]


if __name__ == "__main__":
    for page, text in map(with_table, TABLES):
        page.write_text(text, "utf-8")
