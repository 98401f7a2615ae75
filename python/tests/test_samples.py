"""Rankers, Cox's model and absorbed effects, against the recorded answers of other tools."""

import json
import pydoc

import blockmin
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import ndcg_score


@pytest.fixture
def recorded(fixtures):
    return json.loads((fixtures / "samples.json").read_text())


def assert_estimates(model, job):
    found = [[own["estimate"], own["std_error"]] for own in model.estimates_]
    np.testing.assert_allclose(found, list(job["estimates"].values()), rtol=1e-5)


@pytest.mark.filterwarnings("error:.*stopped before")
def test_a_ranker_takes_its_queries_in_every_form(fixtures, recorded, tmp_path):
    x, y, qid = load_svmlight_file(fixtures / "searches.svm", query_id=True)
    frame = pd.DataFrame(x.toarray(), columns=list("abcdef"))
    named = frame.assign(grade=y, search=[f"s{own}" for own in qid])
    for data, labels, queries in [
        (fixtures / "searches.svm", None, None),
        (x, y, qid),
        (frame, y, named["search"]),
        (named, "grade", "search"),
    ]:
        model = blockmin.Ranker(lam=10, tol=1e-7, precision="f64").fit(data, labels, qid=queries)
        optimum = recorded["optima"]["--loss pairwise --lambda 10 --penalty l1"]
        assert model.report_["primal"] == pytest.approx(optimum, rel=1e-6)
        scores = model.predict(data)
        each = [ndcg_score([2 ** y[qid == own] - 1], [scores[qid == own]], k=10) for own in set(qid[y > 0])]
        assert model.score(data, labels, qid=queries) == pytest.approx(np.mean(each))
    model.save(tmp_path / "model")
    assert isinstance(blockmin.load(tmp_path / "model"), blockmin.Ranker)
    assert blockmin.RankerCV(loss="listwise", points=3).fit(x, y, qid=qid).validation_["metric"] == "ndcg"
    assert len(blockmin.path(x, y, qid=qid, points=3)[-1].coef_) == 6
    with pytest.raises(ValueError, match="qid has 299"):
        blockmin.Ranker().fit(x, y, qid=qid[1:])
    with pytest.raises(ValueError, match="needs queries"):
        blockmin.Ranker().fit(x, y)


@pytest.mark.filterwarnings("error:.*stopped before")
def test_cox_takes_a_structured_y_or_a_formula(fixtures, recorded, tmp_path):
    table = pd.read_csv(fixtures / "lifetimes.csv")
    y = np.rec.fromarrays([table["died"] == 1, table["months"]], names="dead,lasted")
    plain, stratified = [job for job in recorded["estimates"] if job["data"] == "lifetimes.csv"][:2]
    exact, concordances = {"lam": 0, "standard_errors": "model"}, []
    for x in (table[["age", "dose"]], table[["age", "dose"]].to_numpy()):
        model = blockmin.Cox(**exact).fit(x, y)
        assert_estimates(model, plain)
        concordances.append(model.score(x, y))
    assert concordances[0] == pytest.approx(concordances[1]) and concordances[0] > 0.6
    assert_estimates(
        blockmin.Cox(formula="~ age + dose + strata(site)", ties="breslow", **exact).fit(table, y), stratified
    )
    blockmin.Cox(formula=stratified["formula"], ties="breslow", **exact).fit(table).save(tmp_path / "model")
    loaded = blockmin.load(tmp_path / "model")
    assert_estimates(loaded, stratified)
    assert isinstance(loaded, blockmin.Cox) and loaded.ties == "breslow"
    assert blockmin.CoxCV(points=3).fit(x, y).validation_["metric"] == "concordance"


def test_absorbed_levels_stand_apart_from_the_coefficients(fixtures, recorded):
    table, job = pd.read_csv(fixtures / "panel.csv"), recorded["estimates"][3]
    model = blockmin.Regressor(
        formula=job["formula"], lam=0, standard_errors="cluster", cluster=["firm", "year"]
    )
    with pytest.warns(blockmin.InputWarning):
        assert_estimates(model.fit(table), job)
    model = blockmin.Regressor(formula="wage ~ tenure | firm", lam=0).fit(table)
    assert list(model.coef_names_) == ["tenure"]
    by_hand = model.intercept_ + model.coef_[0] * table["tenure"] + table["firm"].map(model.effects_["firm"])
    np.testing.assert_allclose(model.predict(table), by_hand, atol=1e-9)


@pytest.mark.parametrize(
    "name", [name for name in blockmin.__all__ if hasattr(getattr(blockmin, name), "fit")]
)
def test_help_explains_every_parameter_and_the_everyday_ones_first(name):
    estimator = getattr(blockmin, name)
    lines = estimator.__doc__.splitlines()
    assert all(lines[lines.index(parameter) + 1].startswith("    ") for parameter in estimator().get_params())
    assert lines.index("penalty") < lines.index("mem_limit") < lines.index("encoding")
    assert "--lambda" not in pydoc.render_doc(estimator)
