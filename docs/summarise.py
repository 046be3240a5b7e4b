"""Rewrite the tables in reproduction.md and calibration.md from the CSV files beside them.

And that in histories.md, from the methods' declarations.
"""

import re
from pathlib import Path

import pandas as pd

import pcjax
from pcjax.validation._reproduce import _catalogue

HERE = Path(__file__).parent
ONE_SCHEDULE = ("integrated", "score", "likelihood_score", "rate", "compare_visits")
NEGATIVE_BINOMIAL = ("plain", "allocation 1:9", "rare events")


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in rows)


def replace(page, table):
    text = (HERE / page).read_text("utf-8")
    pattern = re.compile("(?<=<!-- table -->\n).*(?=<!-- end -->)", re.DOTALL)
    (HERE / page).write_text(pattern.sub(lambda _: markdown(table), text))


def reproduction():
    rows, found = [], pd.read_csv(HERE / "reproduction.csv")
    for name in pcjax.simulate.scenarios().index:
        part, total = found[found.scenario == name], len(_catalogue()[name].get("rows", ()))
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


if __name__ == "__main__":
    replace("reproduction.md", reproduction())
    replace("calibration.md", calibration())
    replace("histories.md", supported())
