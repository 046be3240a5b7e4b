import json

import pytest
from click.testing import CliRunner
from support import bladder_frame, close

import pcjax
from pcjax.cli import main

EVENTS = pcjax.datasets.bladder_events()
ROLES = ["--event", "status=1,3", "--died", "status=2,3"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = bladder_frame()
    frame["status"] = (frame["count"] > 0) + 2 * frame.died * (frame.time == frame.followup)
    frame.drop(columns=["count", "died"]).to_csv("rows.csv", index=False)
    frame.loc[frame["count"] > 0, ["id", "time"]].to_csv("events.csv", index=False)
    frame.drop_duplicates("id")[["id", "followup", "died"]].to_csv("people.csv", index=False)
    return lambda *arguments: CliRunner().invoke(main, arguments)


def test_the_commands_take_event_times(run):
    def result(*arguments):
        return json.loads(run(*arguments, "--json").stdout)

    test = result("compare", "rows.csv", "--by", "treatment", *ROLES)
    close(test["pvalue"], pcjax.compare(EVENTS, "treatment").pvalue)
    model = result("regress", "rows.csv", "number", "--estimator", "ghosh_lin", *ROLES)
    close(model["coef"], pcjax.fit_proportional_rates(EVENTS, "number", estimator="ghosh_lin").coef)
    roles = "--event none --subjects people.csv --followup followup --died died --horizon 30"
    fit = result("fit", "events.csv", *roles.split())
    close(fit["measures"]["coef"], pcjax.fit_mean(EVENTS).measures(30).coef)


def test_advice_is_spelled_as_flags(run):
    assert "--event status=VALUE" in run("fit", "rows.csv", "--event", "status").output
    assert "--cumulative needs --count" in run("fit", "rows.csv", *ROLES, "--cumulative").output


@pytest.mark.thorough
def test_the_ratio_command(run):
    flags = (
        "--by treatment --reference thiotepa --adjust size --permutations 199 --seed 2 --level 0.8"
    )
    found = json.loads(
        run("ratio", "rows.csv", *ROLES, *flags.split(), "--json", "--checks").stdout
    )
    effect = pcjax.mean_ratio(
        EVENTS, "treatment", "size", reference="thiotepa", permutations=199, seed=2
    )
    close(
        [found["ratio"], found["pvalues"], found["lower"], found["upper"]],
        [effect.ratio, effect.pvalues, *effect.interval(0.8)],
    )
    close(found["dropout"]["pvalue"], pcjax.dropout_test(EVENTS, "treatment").pvalue)
    for flag in ("--cluster", "--strata"):
        assert (
            "no column 'nowhere'"
            in run("ratio", "rows.csv", *ROLES, "--by", "treatment", flag, "nowhere").output
        )
