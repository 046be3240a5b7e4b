import formulaic
import numpy as np
import pytest
from scipy import stats
from support import bladder_frame, close

import pcjax
from pcjax import DataError, fit_proportional_means, read_panel
from pcjax.formula import model_matrix
from pcjax.formula._terms import parse_formula
from pcjax.survival import visit_rate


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


def test_the_left_side_picks_the_event_type_or_is_refused():
    frame = bladder_frame().assign(other=lambda f: f["count"] * (f["size"] > 1))
    data, rest = read_panel(frame, count=["count", "other"]), "number + size + treatment"
    for left, own in (("Other", data.select_type("other")), ("count + other", data)):
        close(
            fit_proportional_means(data, f"{left} ~ {rest}").coef,
            fit_proportional_means(own, rest).coef,
        )
    for fit in (fit_proportional_means, pcjax.fit_transformation, pcjax.fit_additive, visit_rate):
        for left in ("size", "log(count)", "1"):
            with pytest.raises(DataError, match="left side"):
                fit(data, f"{left} ~ number")


def test_a_compared_label_means_the_same_in_new_data():
    data = read_panel(bladder_frame().replace("placebo", "Placebo"))
    design = model_matrix(data, "I(treatment == 'placebo') + I(treatment != 'thiotepa')")[0]
    new = {"treatment": ["Placebo", "placebo", "thiotepa"]}
    assert design.matrix(new).tolist() == [[1, 1], [1, 1], [0, 0]]
    with pytest.raises(DataError, match="Did you mean 'Placebo'"):
        design.matrix({"treatment": "plcebo"})


@pytest.mark.parametrize(
    "formula", ["a:b", "a:b + a:c", "a + b:c", "a:b:c", "a:number + b:number", "a:b + a", "a/b"]
)
def test_interactions_of_categories_span_what_formulaic_spans(formula):
    frame = bladder_frame().assign(
        a=lambda f: f.treatment,
        b=lambda f: "b" + (f["id"] % 2).astype(str),
        c=lambda f: "c" + (f["id"] // 2 % 3).astype(str),
    )
    ours = np.column_stack([np.ones(116), model_matrix(read_panel(frame), formula)[1]])
    peer = formulaic.model_matrix(formula, frame.groupby("id").first()).to_numpy(float)
    ranks = map(np.linalg.matrix_rank, (ours, peer, np.hstack([ours, peer])))
    assert set(ranks) == {ours.shape[1]}


NAMES = [f"x{i}" for i in range(40)]


@pytest.mark.parametrize(
    "formula", ["*".join(NAMES), f"({'+'.join(NAMES)})**20", "(a + b)**999999999"]
)
def test_a_huge_formula_is_refused_before_it_is_expanded(formula):
    with pytest.raises(DataError, match="Too many model columns|too high"):
        parse_formula(formula)


def spans_alike(ours, *columns):
    ours, cells = np.column_stack([np.ones(len(ours)), ours]), np.column_stack(columns) * 1.0
    ranks = map(np.linalg.matrix_rank, (ours, cells, np.hstack([ours, cells])))
    return set(ranks) == {ours.shape[1]}


@pytest.mark.parametrize("flag", ["I(size > 2)", "large"])
def test_true_and_false_are_a_factor_as_in_r(flag, tmp_path):
    frame = bladder_frame().assign(large=lambda f: f["size"] > 2)
    data, each = read_panel(frame), frame.groupby("id").first()
    cells = [(each.treatment == t) & (each.large == b) for t in set(each.treatment) for b in (0, 1)]
    design, matrix, _ = model_matrix(data, f"treatment:{flag}")
    assert spans_alike(matrix, *cells)
    close(design.matrix(each), matrix)
    slopes = model_matrix(data, f"number:{flag} + {flag}")
    assert slopes[0].names == (f"number:{flag}[False]", f"number:{flag}[True]", flag)
    assert model_matrix(data, f"number * {flag}")[0].names[1:] == (flag, f"number:{flag}")
    nested = model_matrix(data, f"number %in% {flag}")[1]
    close(nested, np.column_stack([each.number * ~each.large, each.number * each.large]))
    close(model_matrix(data, "scale(number)")[1][:, 0], stats.zscore(each.number, ddof=1))


@pytest.mark.parametrize(
    "term",
    [
        "ns(number, knots=3)",
        "poly(number, raw=2)",
        "maximum(number, out=2)",
        "factor(size, exclude=4)",
        "factor(size, 4)",
        "C(size, contr.treatment(4))",
        "C(size, contr.treatment(base=2))",
        "C(size, how_many=2)",
    ],
)
def test_an_option_that_means_something_else_in_r_is_refused(term):
    with pytest.raises(DataError, match="cannot contain"):
        model_matrix(pcjax.datasets.bladder(), term)


def test_options_by_their_right_names_and_in_saved_models():
    data = pcjax.datasets.bladder().with_covariates({"age": np.linspace(30, 80, 116)})
    for plain, named in [
        ("ns(age, 2)", "ns(age, df=2)"),
        ("poly(size, 2)", "poly(size, degree=2)"),
        ("C(size, 3)", "C(size, Treatment(reference=3))"),
    ]:
        close(model_matrix(data, plain)[1], model_matrix(data, named)[1])
    # What earlier releases fitted to such a term is what they go on predicting.
    design, matrix, _ = model_matrix(data, "ns(age, 2)")
    saved = design._replace(terms=parse_formula("ns(age, knots=2)").terms)
    close(saved.matrix({"age": data["age"]}), matrix)
