"""Why replicates failed, and the paper's table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import pcjax
from pcjax import ConvergenceWarning
from pcjax.solvers import Status


def test_each_failure_is_counted_once_under_its_cause(tmp_path):
    def analysis(u):
        status = jnp.where(u < 0.2, 1, jnp.where(u < 0.3, 5, 0))
        fit = {"converged": status == 0, "status": status, "estimate": jnp.log(u - 0.3)}
        return {"a_root": jnp.sqrt(u - 0.7), "fit": fit, "u": u}

    with pytest.warns(ConvergenceWarning, match="'a_root' is not finite.*ran out of steps"):
        study = pcjax.monte_carlo(jax.random.uniform, analysis, 200)
    u, unconverged = study.results["u"], "The fit 'fit' did not converge."
    assert study.failure_reasons == {
        "The result 'a_root' is not finite.": np.sum((u >= 0.3) & (u < 0.7)),
        f"{unconverged} {Status.STEP_LIMIT.reason}": np.sum(u < 0.2),
        f"{unconverged} {Status.NOT_A_MINIMUM.reason}": np.sum((u >= 0.2) & (u < 0.3)),
    }
    assert sum(study.failure_reasons.values()) == study.failures
    assert (study.table().failures > 0).any()
    study.save(tmp_path / "study.json")
    assert pcjax.load(tmp_path / "study.json").failure_reasons == study.failure_reasons


def test_the_table_has_a_row_for_each_setting_and_escapes_its_text():
    def analysis(z):
        return {"estimate": z, "stderr": 1.0 + 0 * z, "pvalue": 2 * jax.scipy.stats.norm.sf(abs(z))}

    study = pcjax.monte_carlo(
        lambda label, size: lambda key: size + jax.random.normal(key),
        analysis,
        100,
        sweep={"label": ["[a_b] & 5% | <i>"], "size": [0.0, 2.5]},
    )
    assert study.failure_reasons == {}
    table = study.table(lambda label, size: size, null={"size": 0}, alpha=0.2, level=0.5)
    assert list(table) == [
        "label",
        "size_",
        "bias",
        "sd",
        "mean_stderr",
        "coverage",
        "size",
        "power",
    ]
    z, p = (np.array([each[name] for each in study.results]) for name in ("estimate", "pvalue"))
    errors = z - [[0], [2.5]]
    close(table[["bias", "sd"]].T, [errors.mean(1), z.std(1, ddof=1)])
    close(table["coverage"], (abs(errors) < 0.67449).mean(1))
    close([table["size"][0], table["power"][1]], (p <= 0.2).mean(1))
    latex, markdown = table.to_latex(digits=1).splitlines(), table.to_markdown().splitlines()
    assert latex[0] == r"\begin{tabular}{lrrrrrrr}" and r"mean\_stderr" in latex[2]
    assert latex[5].startswith(r"{[}a\_b] \& 5\% \textbar{} \textless{}i\textgreater{} & 2.5 & ")
    assert latex[5].endswith(rf" &  & {table['power'][1]:.1f} \\")
    assert markdown[2].startswith(rf"| \[a\_b\] \& 5% \| \<i\> | 0 | {errors[0].mean():.3f} |")


def test_a_dict_keeps_its_names_and_takes_no_list_of_truths():
    def analysis(z):
        both = {"slope": z[0] + 5, "level": z[1:]}
        return {"estimate": both, "stderr": jax.tree.map(jnp.ones_like, both)}

    study = pcjax.monte_carlo(lambda key: jax.random.normal(key, (3,)), analysis, 50)
    table = study.table({"slope": 5, "level": [0, 0]})
    assert list(table.term) == ["level[0]", "level[1]", "slope"] and table.bias.abs().max() < 0.5
    assert "estimate[slope]" in study.to_frame()
    with pytest.warns(pcjax.DataWarning, match="list of truths is left out"):
        assert "bias" not in study.table([5, 0, 0])


@pytest.mark.thorough
def test_a_list_of_truths_is_matched_only_in_the_order_that_was_written(tmp_path):
    def analysis(data):
        def loss(p, d):
            return (d["group"] - p["a"]) ** 2 + (d.followup - p["b"]) ** 2

        kept, turned = (
            pcjax.estimate(data, dict.fromkeys(x, 0.0), loss=loss) for x in ("ab", "ba")
        )
        return {
            "kept": kept,
            "turned": turned,
            "flat": turned.estimates(),
            "derived": kept.derived(lambda p: {"b": p["b"], "a": p["a"]}),
            "derived flat": kept.estimates().derived(lambda x: {"b": x[1], "a": x[0]}),
        }

    pcjax.monte_carlo(pcjax.simulate.PanelDesign((9, 9), jnp.sqrt), analysis, 4).save(
        tmp_path / "study.json"
    )
    with pytest.warns(pcjax.DataWarning, match="list of truths is left out"):
        table = pcjax.load(tmp_path / "study.json").table([0.5, 10])
    assert list(table.dropna(subset="bias").result) == ["kept", "kept"]
    close(table.bias.dropna(), 0, 0, 1e-9)
