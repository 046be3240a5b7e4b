"""What a release saved must open in every later one. Never regenerate tests/stored."""

import inspect
import json

import api_listing
import jax
import numpy as np
import pytest
from support import ROOT, close

import pcjax
from pcjax._core.tree import field_names
from pcjax.results.base import Result
from pcjax.storage import stored_forms

STORED = ROOT / "tests" / "stored"


def unordered(stored):
    return {"dict": dict(stored["dict"])} if stored.keys() == {"dict"} else stored


def values_in(stored):
    """Every value in a file by its path, whatever the kinds and private marks are called."""
    return {
        jax.tree_util.keystr(path).replace("'_", "'"): value
        for path, value in jax.tree.leaves_with_path(stored)
        if getattr(path[-1], "key", None) not in ("type", "kind")
    }


@pytest.mark.parametrize(
    "path", sorted((STORED / "result-v1").glob("*.json")), ids=lambda p: p.stem
)
def test_version_1_results_open_whole(path, tmp_path):
    result = pcjax.load(path)
    assert repr(result) and (len(result.summary()) or result.results[0].visits.count.any())
    result.save(tmp_path / "again.json")
    old, new = (
        json.loads(file.read_text("utf-8"), object_hook=unordered)
        for file in (path, tmp_path / "again.json")
    )
    assert (old["version"], new["version"]) == (1, 2)
    assert values_in(old["content"]).items() <= values_in(new["content"]).items()


def test_version_1_fits_predict():
    close(pcjax.load(STORED / "result-v1" / "step.json")(24), 4.079148)
    model = pcjax.load(STORED / "result-v1" / "regression.json")
    both = model.predict({"number": 1, "size": 1, "treatment": ["placebo", "thiotepa"]}, 24)
    close(np.log(both[1] / both[0]), -0.797232)


@pytest.mark.parametrize("folder", ["study-v1", "study-v2"])
def test_a_stored_study_opens_and_resumes(folder, tmp_path):
    study = pcjax.load_study(STORED / folder)
    assert study.settings == [{"power": 1.0}, {"power": 2.0}] and study.replicates == 100
    for file in sorted((STORED / folder).iterdir())[1:]:
        (tmp_path / file.name).write_bytes(file.read_bytes())
    resumed = pcjax.monte_carlo(
        lambda power: lambda key: jax.random.uniform(key) ** power,
        lambda p: {"pvalue": p},
        100,
        sweep={"power": [1.0, 2.0]},
        output=tmp_path,
    )
    jax.tree.map(close, resumed.results, study.results)


def test_a_loaded_fit_predicts_the_same(tmp_path):
    data, t = pcjax.datasets.bladder(), np.linspace(0, 70, 9)
    model = pcjax.fit_proportional_means(
        data, "scale(number) + log(size) + treatment", basis="spline"
    )
    new = {"number": [1, 5], "size": 2, "treatment": "thiotepa"}
    model.save(tmp_path / "m.json")
    close(pcjax.load(tmp_path / "m.json").band(new, t), model.band(new, t), 0, 0)
    with pytest.raises(ValueError, match="does not keep"):
        pcjax.load(STORED / "result-v1" / "step.json").band(t)


@pytest.mark.parametrize(
    "text, message",
    [
        ('{"format": "pcjax-result", "version": 99}', "Upgrade"),
        ('{"pvalue": 0.5}', "not a whole"),
        (
            '{"format": "pcjax-result", "version": 1, "content": {"type": "Popen", "fields": {}}}',
            "Popen",
        ),
        ("{", "not a whole"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(pcjax.DataError, match=message):
        pcjax.load(tmp_path / "r.json")


def test_a_version_1_comparison_in_a_formula_finds_its_label():
    model = pcjax.load(STORED / "result-v1" / "comparison_in_formula.json")
    both = model.predict({"treatment": ["placebo", "thiotepa"]}, 24)
    close(np.log(both[1] / both[0]), model.coef)


def test_every_result_has_a_stored_form_that_covers_its_fields():
    classes = {value for _, value in api_listing.public_objects() if inspect.isclass(value)}
    results = {cls for cls in classes if issubclass(cls, Result)} - {pcjax.mean.CurveFit}
    assert results <= set(map(stored_forms.class_of, stored_forms.FORMS))
    for kind in stored_forms.FORMS:
        cls = stored_forms.class_of(kind)
        fields = {*field_names(cls, None), *field_names(cls, "static")} - {
            "_hessian",
            "_gradient",
            "_events",
        }
        assert set(stored_forms.attributes(kind).values()) == fields, kind


@pytest.mark.parametrize(
    "path", sorted((STORED / "result-v2").glob("*.json")), ids=lambda p: p.stem
)
def test_version_2_results_open_whole(path, tmp_path):
    result = pcjax.load(path)
    assert len(result.summary())
    result.save(tmp_path / "again.json")
    old, new = (
        json.loads(file.read_text("utf-8"), object_hook=unordered)
        for file in (path, tmp_path / "again.json")
    )
    assert values_in(old["content"]).items() <= values_in(new["content"]).items()


def test_version_2_fits_answer():
    close(pcjax.load(STORED / "result-v2" / "event_means.json")["placebo"].stderr(48), 0.368538)
    close(
        pcjax.load(STORED / "result-v2" / "mean_ratio.json").interval(), [0.533589, 1.05403], 0.02
    )
    model = pcjax.load(STORED / "result-v2" / "stratified_rates.json")
    close(model.predict({"treatment": "placebo", "sex": "male", "age": 10}, 200), 0.290396639)


def test_a_result_keeps_its_notes_and_its_clock():
    printed = repr(pcjax.load(STORED / "result-v2" / "rate_at_risk.json"))
    assert "among those at risk" in printed and "Note: Rates are per time at risk" in printed
    process = pcjax.load(STORED / "result-v2" / "process_at_centre.json")
    close(
        process(300, {"age": [10]}),
        np.exp(process.coef @ [1, 0, 10]) * 300 ** np.exp(process.coef[1]),
    )
