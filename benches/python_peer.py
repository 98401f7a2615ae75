"""Trains one Python peer in a process of its own, so that its peak memory can be measured.

    python_peer.py TOOL LOSS DATA WEIGHTS.npy [VOWPAL_WABBIT_FLAGS]

Prints the seconds from text to model. Imports and just-in-time compilation are not counted.
"""

import io
import sys
import time
import warnings

import numpy as np


def scikit_learn_or_skglm(tool: str, loss: str, data: str) -> tuple[np.ndarray, float]:
    from sklearn import datasets, linear_model

    def train(x: object, y: np.ndarray) -> np.ndarray:
        """Both average the loss where bmtrain sums it, except for logistic regression's C."""
        if tool == "skglm":
            import skglm

            return skglm.SparseLogisticRegression(alpha=1 / len(y), fit_intercept=False).fit(x, y).coef_
        if loss == "logistic":
            return linear_model.LogisticRegression(C=1, fit_intercept=False).fit(x, y).coef_
        lasso = linear_model.Lasso(alpha=1 / len(y), fit_intercept=False, precompute=True)
        return lasso.fit(x, y).coef_

    def load(source: object) -> tuple[object, np.ndarray]:
        x, y = datasets.load_svmlight_file(source, zero_based=True)
        x.indices, x.indptr = x.indices.astype(np.int32), x.indptr.astype(np.int32)
        return x.toarray() if loss == "squared" else x.tocsc() if tool == "skglm" else x, y

    if tool == "skglm":
        train(*load(io.BytesIO(b"1 1:9 2:1\n-1 2:9\n1 1:7\n")))
    start = time.perf_counter()
    weights = train(*load(data))
    return weights.ravel(), time.perf_counter() - start


def vowpal_wabbit(loss: str, data: str, flags: str) -> tuple[np.ndarray, float]:
    import vowpalwabbit

    start = time.perf_counter()
    common = "--quiet --noconstant --holdout_off --bit_precision 20 --cache --kill_cache"
    workspace = vowpalwabbit.Workspace(f"{common} --loss_function {loss} --data {data} {flags}")
    seconds = time.perf_counter() - start
    return np.fromiter((workspace.get_weight(index) for index in range(1 << 20)), float), seconds


def main(tool: str, loss: str, data: str, weights_path: str, flags: str = "") -> None:
    # A peer that stops short shows it in its objective.
    warnings.simplefilter("ignore")
    weights, seconds = (
        vowpal_wabbit(loss, data, flags) if tool == "vw" else scikit_learn_or_skglm(tool, loss, data)
    )
    np.save(weights_path, weights)
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
