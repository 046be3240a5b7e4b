"""The scenarios that explain a disagreement with a paper, and those that draw."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import stats
from support import close, quiet, real

from pcjax import simulate
from pcjax.cli import main

pytestmark = [quiet, pytest.mark.thorough]


def ours(name, **options):
    return simulate.reproduce(name, **options).set_index(["setting", "quantity"]).ours


def test_the_power_that_a_smaller_sample_implies():
    """Ignoring the far tail, z = 1.96 - 0.863 at a power of 0.194, and sqrt(2) z gives 0.341."""
    close(ours("zhao-4.1-implied")["rate_V/late", "power"], 0.341, 0.01)


def test_the_theorem_s_power_for_two_exponential_laws():
    def variance(own, other, latest):
        rates = np.array([own + 2 * other, 2 * own + 2 * other])
        return latest * other**2 * -np.diff((1 - np.exp(-rates * latest)) / rates)[0]

    shift = (1 / 2 - 1 / 3) / np.sqrt((variance(1, 0.5, 2) + variance(0.5, 1, 5)) / 50)
    power = ours("zhao-5.1-theorem")["n=50, case=1, parameter=0.5", "power"]
    close(power, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, shift**2))


def test_the_ratio_of_the_huge_statistics_is_that_of_their_variances():
    close(ours("zhao-4.5-ratio").iloc[0], 1196123 / 489000.4, 5e-4)


def test_other_counts_give_the_statistics_of_a_plain_version():
    close(ours("zhao-2.5-counts"), [6.14434709, 4.78259067, 7.00002844])


def test_li_s_slips_give_the_figures_of_a_plain_version():
    """That version used SciPy's root finder, and differences in the weights for the errors."""
    found = ours("li-2.3-centred", data=real("bladder_visits.csv").parent)
    close(found["identity, 21 deaths"][:3], [-1.8755, 0.2960, 0.0399], 0, 1e-4)
    close(found["log, 22 deaths"], [-4.0182, 0.8524, 0.0340, 1.0175, 0.2737, 0.0793], 0, 1e-4)


def test_table_5_4_holds_gamma_and_reads_its_exponents(tmp_path):
    gaps = np.random.default_rng(0).exponential(1 / 0.01247, 300)
    rows = pd.DataFrame({"aircraft": np.arange(300) // 20, "gap": gaps, "event": 1})
    rows.to_csv(tmp_path / "air_conditioning.csv", index=False)
    table = simulate.reproduce("de-mel-5.5-air", data=tmp_path).set_index("setting")
    second = table[table.index.str.endswith("test 2")]
    assert len(second) == 20 and second.ours.idxmin() in (
        "shape 0.96, test 2",
        "shape 1.06, test 2",
    )
    assert second.allowed["shape 1.66, test 2"] == 1000
    assert table.failures["shape 1.96, test 1"] == 1


def test_a_quantile_plot_draws_the_statistics_that_its_table_sums_up():
    ax = Figure().subplots()
    table = simulate.reproduce("zhao-figure-2.1", quick=True, replicates=101, ax=ax)
    x, y = ax.lines[-1].get_data()
    close([x[50], y[50]], [2 * np.log(2), table.ours[2]])
    assert len(x) == 101 and table.agrees.all()


def test_the_intervals_are_drawn_beside_the_printed_ones():
    ax = Figure().subplots()
    table = simulate.reproduce("li-2.3-intervals", data=real("bladder_visits.csv").parent, ax=ax)
    printed, own = (lines.get_segments()[0][:, 0] for lines in ax.collections)
    close(printed, np.array([-2.6442, -1.1467]) / 0.74875)
    close(own, table.ours[[0, 3]] / 0.74875)


def test_the_command_draws_one_figure(tmp_path):
    def run(*words):
        return CliRunner().invoke(main, ["reproduce", *words, "--plot", str(tmp_path / "a.svg")])

    assert "draws one scenario" in run("hu-figure-1", "hu-figure-3").stderr
    assert "These have one: hu-figure-1" in run("hu-1").stderr
    assert not (tmp_path / "a.svg").exists()
    assert "mean at 4" in run("hu-figure-1", "--quick", "--replicates", "20").stdout
    assert "Time before death" in (tmp_path / "a.svg").read_text("utf-8")
