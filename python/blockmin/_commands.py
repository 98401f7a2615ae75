"""The commands that are not estimators."""

import json
from dataclasses import fields

from _blockmin import native

from blockmin._data import Data, names_label
from blockmin._estimators import Classifier, Regressor
from blockmin._flags import training_flags
from blockmin._parameters import ForAmounts, ForClasses, ForSurvival, Grid, Path, Problem, Reading
from blockmin._predictors import LOSSES
from blockmin._samples import Cox, Ranker
from blockmin._slices import Container

Estimator = Classifier | Regressor | Ranker | Cox
BY_LOSS = {"pairwise": Ranker, "listwise": Ranker, "cox": Cox}


def with_defaults(command: str, given: dict[str, Container], *kinds: type) -> dict[str, Container]:
    defaults = {field.name: field.default for kind in kinds for field in fields(kind)}
    for name in given.keys() - defaults.keys():
        raise TypeError(f"{command}() got an unexpected keyword argument {name!r}")
    return defaults | given


def labelled(data: Data, y: Container, formula: object) -> Data:
    if y is None and not data.paths and not names_label(formula):
        raise ValueError("y is needed, unless X is a path or a formula names the label")
    return data


def estimator_for(model: native.Model, parameters: dict[str, Container]) -> Estimator:
    facts = json.loads(model.describe())
    estimator = BY_LOSS.get(facts["loss"], Regressor if facts["predicts"] == "amounts" else Classifier)()
    known = estimator.get_params()
    return estimator.set_params(**{name: value for name, value in parameters.items() if name in known})


def path(
    X: Container,
    y: Container = None,
    sample_weight: Container = None,
    qid: Container = None,
    **parameters: Container,
) -> list[Estimator]:
    """Fits a falling sequence of lambdas, each from where the last ended, and gives an estimator for each.

    It takes the parameters of a cross-validating estimator, but for those of folds. An estimator's
    lambda is its `lam`. Without a `loss`, the labels decide between classes and amounts.
    """
    parameters = with_defaults("path", parameters, Problem, ForClasses, ForAmounts, ForSurvival, Grid)
    loss = LOSSES.get(str(parameters["loss"]).replace("_", "-"), {})
    data = labelled(Data(X, y, sample_weight, loss.get("classifies")), y, parameters["formula"])
    if qid is not None:
        parameters["loss"] = parameters["loss"] or "pairwise"
        if isinstance(qid, str):
            parameters["query"] = qid
        else:
            data.take_queries(qid)
    estimators = []
    for lam, outcome in data.job(training_flags(parameters, data), parameters).run(native.path):
        estimators.append(estimator_for(outcome[0], parameters | {"lam": lam}))
        estimators[-1]._finish(outcome, data)
    return estimators


def convert(
    X: Container, output: Path, y: Container = None, sample_weight: Container = None, **parameters: Container
) -> None:
    """Writes a store, which later fits open at once under any `mem_limit`.

    Give them its path as X, and no y. This takes the estimators' parameters for reading data.
    """
    parameters = with_defaults("convert", parameters, Reading)
    data = labelled(Data(X, y, sample_weight), y, parameters["formula"])
    data.job(training_flags(parameters, data), parameters).run(native.convert, output)


def load(path: Path) -> Estimator:
    """Reads a model that an estimator, the bmtrain command or LIBLINEAR wrote.

    The file has no report, and of the parameters only the loss, the penalty and their numbers.
    """
    model = native.Model.load(path)
    facts = json.loads(model.describe())
    parameters = {
        name: facts[name]
        for name in ("loss", "penalty", "l1_ratio", "standardize", "offset", "exposure", "formula", "ties")
        if name in facts
    }
    parameters |= {"lam": facts.get("lambda"), "fit_intercept": facts["intercept"] is not None}
    if "loss_parameter" in facts:
        parameters[LOSSES[facts["loss"]]["parameter"]] = facts["loss_parameter"]
    estimator = estimator_for(model, parameters)
    estimator._adopt(model, None)
    return estimator
