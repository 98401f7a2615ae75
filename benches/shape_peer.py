"""Runs one peer of shapes.py in a process of its own.

    shape_peer.py TOOL DATA [SETTING]

Prints the seconds to read and to solve, without imports, and the objective as bmtrain has it.
"""

import json
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

# A peer yields once it has been imported, has read and has solved; and then its objective.
Stages = Iterator[float | None]


def logistic(x: Any, y: np.ndarray, weights: np.ndarray, penalty: str, lam: float = 10) -> float:  # noqa: ANN401
    size = abs(weights).sum() if penalty == "l1" else weights @ weights / 2
    return float(np.logaddexp(0, np.where(y > 0, -1, 1) * (x @ weights)).sum() + lam * size)


def glum(data: str, family: str) -> Stages:
    import polars
    from glum import GeneralizedLinearRegressor
    from scipy.special import xlogy

    yield None
    scan = polars.scan_parquet if data.endswith(".parquet") else polars.scan_csv
    table = scan(data).with_columns(polars.col(polars.String).cast(polars.Categorical)).collect().to_pandas()
    counts = family == "poisson"
    x, y = table.drop(columns=["claims", "claimed", "exposure"]), table["claims" if counts else "claimed"]
    y, offset = y.to_numpy(float), np.log(table["exposure"].to_numpy()) if counts else None
    yield None
    model = GeneralizedLinearRegressor(family=family, alpha=100 / len(y), l1_ratio=1).fit(x, y, offset=offset)
    yield None
    z = model.linear_predictor(x, offset=offset)
    losses = (np.exp(z) + xlogy(y, y) - y if counts else np.logaddexp(0, z)) - y * z
    yield float(losses.sum() + 100 * abs(model.coef_).sum())


def snapml(data: str, penalty: str) -> Stages:
    from snapml import LogisticRegression
    from snapml.io import load_svmlight_file

    yield None
    x, y = load_svmlight_file(data)
    yield None
    model = LogisticRegression(regularizer=10.0, penalty=penalty, dual=penalty == "l2", n_jobs=2).fit(x, y)
    yield None
    yield logistic(x, y, model.coef_.ravel().astype(float), penalty)


def multicore(data: str, penalty: str) -> Stages:
    """Its wheel has no fast reader, so it gets Snap ML's."""
    from liblinear.liblinearutil import problem, train
    from snapml.io import load_svmlight_file

    yield None
    x, y = load_svmlight_file(data)
    rows = problem(y.astype(float), x.astype(float))
    yield None
    model = train(rows, f"-q -s {6 if penalty == 'l1' else 0} -c 0.1 -m 2")
    yield None
    yield logistic(x, y, np.array(model.get_decfun()[0]) * np.sign(model.get_labels()[0] - 0.5), penalty)


def adelie(data: str) -> Stages:
    from adelie import glm, grpnet
    from bed_reader import open_bed

    yield None
    bed = open_bed(data)
    x, y = bed.read(dtype="float64", order="F"), bed.pheno.astype(float)
    yield None
    lambdas = np.geomspace(1000, 100, 20) / len(y)
    path = grpnet(x, glm.gaussian(y), lmda_path=lambdas, n_threads=2, early_exit=False, progress_bar=False)
    yield None
    weights = path.betas[-1].toarray().ravel()
    yield float(((y - x @ weights - path.intercepts[-1]) ** 2).sum() / 2 + 100 * abs(weights).sum())


def cox(data: str, tool: str) -> Stages:
    """adelie and skglm take the mean of the losses, and so a smaller lambda."""
    import polars
    from adelie import glm, grpnet
    from skglm.datafits import Cox
    from skglm.penalties import L1
    from skglm.solvers import ProxNewton

    yield None
    table = polars.read_parquet(data).cast(polars.Float64)
    x, y = table.drop("days", "died").to_numpy(order="fortran"), table.select("days", "died").to_numpy()
    family = glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy())
    yield None
    lambdas, weights = np.geomspace(50_000, 500, 20) / len(y), np.zeros(x.shape[1])
    if tool == "adelie":
        settings = {"intercept": False, "n_threads": 2, "early_exit": False, "progress_bar": False}
        weights = grpnet(x, family, lmda_path=lambdas, **settings).betas[-1].toarray().ravel()
    else:
        loss = Cox(use_efron=True)
        loss.initialize(x, y)
        for lam in lambdas:
            weights = ProxNewton(fit_intercept=False).solve(x, y, loss, L1(lam), weights, x @ weights)[0]
    yield None
    yield efron(y[:, 0], y[:, 1] == 1, x @ weights) + 500 * abs(weights).sum()


def efron(days: np.ndarray, died: np.ndarray, scores: np.ndarray) -> float:
    day, risks = days.astype(int), np.exp(scores)
    at_risk, own = np.cumsum(np.bincount(day, risks)[::-1])[::-1], np.bincount(day, risks * died)
    counts = enumerate(np.bincount(day[died]))
    logs = (
        np.log(at_risk[time] - np.arange(count) / count * own[time]).sum() for time, count in counts if count
    )
    return float(sum(logs) - scores[died].sum())


def pyfixest(data: str) -> Stages:
    """Its default method had not ended after four minutes."""
    import pandas as pd
    from pyfixest import LsmrDemeaner, feols

    yield None
    table = pd.read_parquet(data)
    yield None
    model = feols(
        "wage ~ x1 + x2 + x3 | worker + firm + year", table, {"CRV1": "firm"}, demeaner=LsmrDemeaner()
    )
    yield None
    yield float(model.resid() @ model.resid() / 2)


def sklearn(data: str) -> Stages:
    import pandas as pd
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import LogisticRegression

    yield None
    table = pd.read_csv(data, keep_default_na=False)
    x, y = (
        TfidfVectorizer(ngram_range=(1, 2), min_df=2).fit_transform(table["text"]),
        table["label"].to_numpy(),
    )
    yield None
    model = LogisticRegression(C=10, fit_intercept=False, solver="liblinear").fit(x, y)
    yield None
    yield logistic(x, y, model.coef_.ravel(), "l2", 0.1)


if __name__ == "__main__":
    stages = [(objective, time.perf_counter()) for objective in globals()[sys.argv[1]](*sys.argv[2:])]
    (_, began), (_, read), (_, solved), (objective, _) = stages
    print(json.dumps([read - began, solved - read, objective]))
