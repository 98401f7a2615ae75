"""Spells parameters as flags, which the program's own parser then checks."""

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from blockmin._data import Data
from blockmin._slices import Container

COLUMNS = {"ignore", "categorical", "offset", "exposure", "weight_column", "fold_column", "time_column"}
COLUMNS |= {"cluster", "query"}
FOR_TABLES = COLUMNS | {"formula", "interact", "hash_bits", "missing"}
SWITCHES = {"periods", "standardize", "multi_label", "fit_intercept"}
NOT_FLAGS = {"verbose", "warm_start", "init", "cv"}
USUAL_TOL = 1e-3
# Up to so many values and columns, a fit to the last digits takes no time to speak of.
SMALL = (100_000, 500)
FINE_TOL = 1e-10
# The certificate of a loss over several rows has fewer digits.
FINE_TOLS = dict.fromkeys(("pairwise", "listwise", "cox"), 1e-8)
# Where a column's range is this share of its size, f32 keeps three digits of it.
NARROW = 1e-4


def listed(value: Container) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def number(value: Container) -> str:
    return repr(float(value)) if isinstance(value, numbers.Real) else str(value)


def flags_of(parameters: Mapping[str, Any], data: Data) -> list[str]:
    given = (
        (name, value) for name, value in parameters.items() if value is not None and name not in NOT_FLAGS
    )
    return [flag for name, value in given for flag in spell(name, value, data)]


def spell(name: str, value: Container, data: Data) -> Iterator[str]:
    flag = {"lam": "--lambda", "C": "-C"}.get(name, "--" + name.replace("_", "-"))
    if name in SWITCHES:
        if value not in (True, False):
            raise ValueError(f"{name} must be True or False, not {value!r}")
        if value != (name == "fit_intercept"):
            yield "--no-intercept" if name == "fit_intercept" else flag
    elif name == "groups" and not isinstance(value, str | os.PathLike):
        if any(isinstance(group, numbers.Integral) for group in value):
            raise ValueError("groups must list the columns of each group, such as [[0, 1], [2]]")
        yield from ("--group=" + "\t".join(map(data.name_of, listed(group))) for group in value)
    else:
        yield from (f"{flag}={text}" for text in texts_of(name, value, data))


def texts_of(name: str, value: Container, data: Data) -> list[str]:
    if name in COLUMNS or name == "unpenalized":
        columns = listed(value)
        if name not in ("ignore", "categorical", "unpenalized", "cluster") and columns != [value]:
            raise ValueError(f"{name} must be the name or the position of a column of X")
        return [data.name_of(column, name in COLUMNS) for column in columns]
    if name == "interact":
        return [
            ":".join(data.name_of(column, is_for_reading=True) for column in listed(pair))
            for pair in listed(value)
        ]
    if name == "class_weight" and isinstance(value, Mapping):
        pairs = [f"{data.targets.spelling_of(label)}={number(weight)}" for label, weight in value.items()]
        return [",".join(pairs)] if pairs else []
    if name in ("penalty_factor", "lower", "upper") and not isinstance(value, str | numbers.Real):
        entries = value.items() if hasattr(value, "items") else data.by_column(name, value)
        pairs = [f"{data.name_of(column)}={number(own)}" for column, own in entries]
        return [",".join(pairs)] if pairs else []
    if name in ("lambdas", "na_values"):
        if name == "lambdas" and not listed(value):
            raise ValueError("lambdas is empty")
        return list(map(number if name == "lambdas" else str, listed(value))) or [""]
    if name in ("loss", "penalty", "solver", "metric", "pick"):
        return [str(value).replace("_", "-").replace("elasticnet", "elastic-net")]
    return [
        os.fsdecode(value)
        if isinstance(value, os.PathLike)
        else number(value)
        if isinstance(value, float | np.floating)
        else str(value)
    ]


def is_small(data: Data) -> bool:
    if data.rows is None or data.width is None:
        return False
    values = data.matrix.nnz if sparse.issparse(data.matrix) else data.rows * data.width
    has_only_numbers = not data.table or not any(
        "string" in str(kind) or "dictionary" in str(kind) or "list" in str(kind)
        for kind in data.table.schema.types
    )
    return values <= SMALL[0] and data.width <= SMALL[1] and (has_only_numbers or data.rows <= SMALL[1])


def has_narrow_column(data: Data) -> bool:
    """Whether f32 would lose much of a column's detail, as it does of timestamps."""
    rows = data.first_rows()
    if not rows.size:
        return False
    least, most = np.fmin.reduce(rows), np.fmax.reduce(rows)
    with np.errstate(all="ignore"):
        return bool(((least < most) & (most - least < NARROW * np.abs(most))).any())


def training_flags(parameters: Mapping[str, Any], data: Data) -> list[str]:
    parameters = dict(parameters)
    if data.matrix is not None and any(parameters.get(name) is not None for name in FOR_TABLES):
        data.name_columns([f"x{place}" for place in range(data.matrix.shape[1])])
    if data.table and data.targets.times is not None:
        event, time = (name for _, name in data.added_columns()[:2])
        parameters["formula"] = f"Surv({time}, {event}) {parameters.get('formula') or '~ .'}"
    if parameters.get("query") is not None and data.targets.queries is not None:
        raise ValueError("query cannot go with qid")
    if parameters.get("penalty", "") is None:
        if "lam" not in parameters or parameters["lam"] or parameters["C"]:
            raise ValueError("penalty=None leaves no lambda to give or to choose")
        parameters["lam"] = 0
    if "tol" in parameters and is_small(data) and "text(" not in (parameters.get("formula") or ""):
        parameters["precision"] = parameters["precision"] or "f64"
        if all(parameters.get(name) is None for name in ("tol", "solver", "polish", "rff", "max_passes")):
            loss = "cox" if "Surv(" in (parameters.get("formula") or "") else parameters.get("loss")
            parameters["usual_tol"] = FINE_TOLS.get(str(loss), FINE_TOL)
    elif parameters["precision"] is None and has_narrow_column(data):
        parameters["precision"] = "f64"
    if parameters.get("weight_column") is not None and (data.weight_name or data.targets.weights is not None):
        raise ValueError("weight_column cannot go with sample_weight")
    for name in (COLUMNS - {"categorical"}) & parameters.keys():
        if data.table and parameters[name] is not None:
            data.featureless |= {column.lower() for column in texts_of(name, parameters[name], data)}
    return flags_of(parameters, data)
