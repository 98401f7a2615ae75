"""Lists an estimator's parameters in its docstring, in the words of the program's own help."""

import inspect
import json
import textwrap
from dataclasses import fields
from typing import Any, TypeVar

from _blockmin import native

Estimator = TypeVar("Estimator", bound=type[Any])

EVERYDAY = ["formula", "loss", "penalty", "lam", "C", "l1_ratio", "standardize", "fit_intercept", "mem_limit"]
EVERYDAY += ["standard_errors", "cluster", "class_weight", "ties", "tol", "folds", "cv", "metric", "pick"]
EVERYDAY += ["categorical", "ignore", "missing", "exposure", "offset", "threads", "verbose"]

# For those that are no flags, or that take more than their flags do.
MEANINGS = json.loads(native.keywords()) | {
    "loss": "One of the losses above",
    "penalty": '"l1" (the default), "l2", "elastic-net", "group-lasso" or "nuclear"; None for no penalty',
    "lam": "The weight of the penalty, or 0 for none. Losses are summed, not averaged [default: 1]",
    "C": "One over lam, as scikit-learn and LIBLINEAR have it",
    "fit_intercept": "Whether to fit an intercept, which has no penalty. Rankers and Cox's model have none",
    "mem_limit": 'The most that a call adds to the process, such as "2G" [default: half of what is free]',
    "class_weight": '"balanced", or a dict with a factor for each label',
    "groups": "For group-lasso, a list of lists of columns, which may overlap; or a file of them",
    "cv": "A count of folds; or scikit-learn's splits, which must hold each row out once; or TimeSeriesSplit",
    "ignore": "Columns to leave out",
    "interact": 'Pairs of columns to multiply, such as [("age", "town")]',
    "warm_start": "Whether to start from the last fit's model",
    "init": "A model's file to start from",
    "verbose": "Whether to show a progress bar",
}

DATA = """\
X is an array or memmap, a sparse matrix, a frame, an Arrow stream, or paths. Where it has named columns,
y and sample_weight may be names. Parameters take a column by its name, or by its position from 0.
Except for penalty, a parameter that is None has the default shown."""

ATTRIBUTES = """\
Attributes
----------
coef_, intercept_, coef_names_
    The weights, and the encoded features that they belong to
effects_
    For each term that a formula absorbs, the weight of each level
estimates_
    With standard_errors, each weight's error, p and interval
gap_
    The objective is certainly within this share of the optimum; None if that was not proved
n_iter_, report_
    The passes over the data, and all that ``bmtrain fit --report`` writes"""


def explained(estimator: Estimator) -> Estimator:
    """The everyday parameters come first, and the rest as the program's help has them."""
    order = [*EVERYDAY, *MEANINGS]
    names = sorted((field.name for field in fields(estimator)), key=order.index)
    entries = (f"{name}\n{textwrap.indent(textwrap.fill(MEANINGS[name], 96), '    ')}" for name in names)
    parameters = "\n".join(["Parameters", "----------", *entries])
    estimator.__doc__ = "\n\n".join([inspect.cleandoc(estimator.__doc__ or ""), DATA, parameters, ATTRIBUTES])
    return estimator
