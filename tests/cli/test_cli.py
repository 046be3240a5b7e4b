import html
import json
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from support import bladder_frame, close

import pcjax
from pcjax.cli import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bladder_frame().to_csv("b.csv", index=False)
    pcjax.datasets.bladder_gaps(first_four=True).to_frame().to_csv("g.csv", index=False)


def run(line, *more):
    return CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False)


def parsed(line, *more):
    result = run(line + " --json", *more)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_help_does_not_import_jax():
    code = "from pcjax.cli import main; import sys; "
    code += "[main([*c, '--help'], standalone_mode=False) for c in [[], *zip(main.commands)]]"
    subprocess.run(
        [sys.executable, "-c", code + "; assert not {'jax', 'pandas', 'numpy'} & set(sys.modules)"],
        check=True,
    )


def test_demo(tmp_path):
    effect = pcjax.mean_ratio(pcjax.datasets.bladder(), "treatment")
    printed = run("demo --plot d.png").stdout
    assert repr(effect) in printed and "0.591367" in printed
    assert (tmp_path / "d.png").read_bytes()[1:4] == b"PNG"


def test_compare():
    test = parsed("compare b.csv --by treatment")
    close([test["statistic"], test["df"], test["pvalue"]], [5.26298, 2, 0.0719711])
    assert list(
        parsed("compare b.csv --by treatment --weight constant --weight early --weight late")
    ) == ["constant", "early", "late"]
    assert (
        len(parsed("compare b.csv --by treatment --method visits --pairwise")["adjusted_pvalue"])
        == 3
    )


def test_fit_and_regress():
    fit = parsed("fit b.csv --times 24 --save f.json --csv f.csv --plot f.svg")
    close([fit["loglik"], fit["summary"][0]["mean"]], [-603.234234, 4.079148])
    close([pcjax.load("f.json")(24), pd.read_csv("f.csv")["mean"][0]], 4.079148)
    close(parsed("regress b.csv", "number + size + treatment")["coef"][3], -0.797232)
    reverse = run("fit b.csv --model reverse --followup followup --died died")
    assert "before death" in reverse.stdout and reverse.stderr.startswith("Warning: Kaplan-Meier")


def test_gaps():
    close(parsed("gaps g.csv --times 12")["summary"][0]["survival"], 0.454809)
    close(parsed("gaps g.csv --koziol-green")["fit"]["beta"], 0.777267)
    close(parsed("gaps g.csv --family weibull --cuts 3,6,12,24")["statistic"], 8.16021)


@pytest.mark.thorough
def test_reproduce_and_power():
    assert all(row["agrees"] for row in parsed("reproduce zhang-2006-bladder"))
    assert "zhao-4.1" in run("reproduce").stdout
    plan = parsed("power --rate-ratio 0.5 --visits 3,6,12 --rate 0.25 --replicates 200")
    assert plan["total"] == 2 * plan["per_group"] > 30


@pytest.mark.thorough
def test_a_messy_spreadsheet_becomes_a_report(tmp_path):
    frame = bladder_frame()
    entry = pd.Timestamp("2001-01-13") + pd.to_timedelta(frame["id"], "D")
    messy = pd.DataFrame({
        " Patient": frame["id"].map("{:03}".format),
        "Entry": entry.dt.strftime("%d/%m/%Y"),
        "Visit date": entry + pd.to_timedelta(frame.time * 30, "D"),
        "COUNT ": frame["count"],
        "Arm": frame.treatment + " ",
    })  # fmt: skip
    with pd.ExcelWriter("trial.xlsx") as book:
        messy.sample(frac=1, random_state=0).to_excel(book, startrow=2, index=False)
        book.sheets["Sheet1"]["A1"] = "Bladder trial"
    line = "report trial.xlsx --by arm --id patient --baseline entry --time"
    result, page = run(line, "visit date"), (tmp_path / "trial-report.html").read_text("utf-8")
    names = {}
    exec(html.unescape(page.partition("<code>")[2].partition("</code>")[0]), names)
    assert names["curves_test"].pvalue == pytest.approx(0.07197, abs=1e-5) and "p = 0.072" in page
    assert f"p = {names['effect'].pvalue:.2f}" in result.stdout and "Time (days)" in page


@pytest.mark.parametrize(
    "line, message",
    [
        ("compare none.csv --by arm", "no file none.csv"),
        ("compare b.csv --by tretment", "Did you mean 'treatment'"),
        ("compare b.csv --by treatment --cumulative", "leave --cumulative off"),
        ("compare b.csv --by treatment --horizon 3", "--horizon applies only"),
        ("fit b.csv --csv b.csv", "is the data file"),
        ("fit b.csv --plot nowhere/a.png", "does not exist"),
        ("regress b.csv", "Give one formula"),
        ("power --rate-ratio 1 --visits 1 --rate 1", "other than 1"),
    ],
)
def test_errors_are_one_message(line, message):
    result = run(line)
    assert result.exit_code != 0 and not result.stdout and message in result.stderr


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "f.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    assert run("fit b.csv --save f.json").exit_code == 1
    assert (tmp_path / "f.json").read_text("utf-8") == "old" and not list(tmp_path.glob(".*"))
