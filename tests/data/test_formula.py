import formulaic
import numpy as np
import pytest
from support import bladder_frame, close

from pcjax import DataError, fit_proportional_means, read_panel
from pcjax.data._formula import model_matrix
from pcjax.data._terms import parse_formula


@pytest.mark.parametrize(
    "formula",
    [
        "number + treatment + np.log(size)",
        "treatment * number",
        "treatment + treatment:size",
        "C(size) + I(number**2) + center(number)",
        "C(treatment, contr.treatment('thiotepa')) + poly(number, 2)",
    ],
)
def test_matches_formulaic_and_replays_on_new_data(formula):
    frame = bladder_frame()
    subjects = frame.groupby("id").first()
    design, matrix, _ = model_matrix(read_panel(frame), formula)
    peer = formulaic.Formula(formula, _ordering="none").get_model_matrix(subjects).iloc[:, 1:]
    assert list(design.names) == list(peer.columns)
    close(
        matrix,
        peer * np.where(peer.columns.str.startswith("poly"), np.sqrt(len(peer)), 1),
        atol=1e-9,
    )
    close(design.matrix(subjects.iloc[[3, 100]]), matrix[[3, 100]])


def test_names_and_formulas_are_never_run(tmp_path):
    name = f"open('{tmp_path}/ran', 'w')"
    data = read_panel(bladder_frame().rename(columns={"number": name}))
    for formula in ([name], f"`{name}`", f"log(`{name}`)"):
        assert model_matrix(data, formula)[1].shape == (116, 1)
    with pytest.raises(DataError, match="cannot contain"):
        model_matrix(data, name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "formula, message",
    [
        ("number + twice + size", r"\['number', 'twice'\] are collinear"),
        ("number + one", "'one' is constant"),
        ("numbr", "Did you mean 'number'"),
        ("log(number - 1)", "-inf for subject '2'"),
        ("typo", "mostly numbers.*'unknown'"),
        ("number +", "could not be read"),
        ("1", "no covariates"),
    ],
)
def test_faults_are_named(formula, message):
    frame = bladder_frame().assign(twice=lambda f: 2 * f.number + 1, one=1)
    frame["typo"] = frame["size"].astype(str).where(frame["id"] != 6, "unknown")
    with pytest.raises(DataError, match=message):
        fit_proportional_means(read_panel(frame), formula)


@pytest.mark.parametrize("formula", ["a", "b + a+c", "a + b + a", " class + âge_2 "])
def test_a_sum_of_names_is_read_as_the_full_parser_reads_it(formula):
    assert parse_formula(formula) == parse_formula(f"({formula})")
