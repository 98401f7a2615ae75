"""What every estimator has once it is fitted: a model, its report, and its use on other rows."""

import json
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from _blockmin import native
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from blockmin._data import Data, names_label
from blockmin._flags import USUAL_TOL, flags_of
from blockmin._job import Job, warn
from blockmin._parameters import Dialect, Path, Problem, Resources
from blockmin._results import Predict, Take, gathered
from blockmin._slices import Container, by_position

FITTED_ON = ("n_features_in_", "feature_names_in_")


class Fitted(Problem, BaseEstimator):
    _classifies: bool
    # Where the labels do not decide it.
    _usual_loss: str | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing not in (None, "error")
        return tags

    def _training_data(self, X: Container, y: Container, sample_weight: Container) -> Data:
        data = Data(X, y, sample_weight, self._classifies)
        if y is not None and names_label(self.formula):
            raise ValueError("the formula names the label, so leave y out, or begin the formula with ~")
        if y is None and not data.paths and not names_label(self.formula):
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if y is None and self.formula:
            data.note_label(self.formula.partition("~")[0].strip().strip("`"))
        return data

    def _adopt(self, model: native.Model, data: Data | None) -> None:
        self._model, self._facts = model, json.loads(model.describe())
        self._inputs = data.columns if data else []
        for name in FITTED_ON:
            self.__dict__.pop(name, None)
        if data and data.width is not None:
            self.n_features_in_ = data.width
        if data and data.has_names:
            self.feature_names_in_ = np.array(data.columns, object)
        outputs, given = self._facts["output_names"], data.label_names if data else []
        if len(given) > 1 and [name.lower() for name in given] != [name.lower() for name in outputs or given]:
            warn(f"the outputs are in the order of the file's columns: {', '.join(outputs)}")
        self.gap_: float | None = self._facts.get("gap")
        self._intercepts = np.zeros(self._facts["outputs"]) + np.array(model.intercepts() or 0)

    def _finish(self, outcome: tuple[native.Model, str], data: Data) -> None:
        self._adopt(outcome[0], data)
        self.report_: dict[str, Any] = json.loads(outcome[1])
        self.n_iter_, self.gap_, status = self.report_["passes"], self.report_["gap"], self.report_["status"]
        # Small data is taken further than anyone asked for.
        if status == "converged" or (self.tol is None and self.gap_ is not None and self.gap_ <= USUAL_TOL):
            return
        cause = "stalled" if status == "stalled" else f"was stopped by {status.replace('-', '_')}"
        gap = "without a certificate" if self.gap_ is None else f"at a gap of {self.gap_:.1e}"
        obstacle = native.respell(f"; {self.report_['obstacle']}") if "obstacle" in self.report_ else ""
        warn(f"the fit {cause} after {self.n_iter_} passes, {gap}{obstacle}", ConvergenceWarning)

    def _features(self) -> tuple[np.ndarray, list[str] | None]:
        """The index of each entry of `coef_`, and their names if they have any."""
        check_is_fitted(self)
        facts = self._facts
        if facts["rff"] is None and facts["columns"] is not None:
            named = [
                (index, column if category is None else f"{column}={category}")
                for index, column, category in self._model.feature_names()
                if column not in facts.get("levels", ())
            ]
            first, last = facts["hashed_indices"] or (0, -1)
            named += [(index, f"#hash={index - first}") for index in range(first, last + 1)]
            return np.array([index for index, _ in named], np.int64), [name for _, name in named]
        first, last = facts["index_range"] or (
            0,
            np.frombuffer(self._model.weights()[0], "<u4").max(initial=0),
        )
        if facts["rff"] is not None:
            return np.arange(first, last + 1), None
        return np.arange(getattr(self, "n_features_in_", int(last) + 1)), None

    def _weights(self) -> np.ndarray:
        """A row for each of the model's outputs."""
        wanted, (indices, weights) = self._features()[0], self._model.weights()
        held = np.frombuffer(indices, "<u4")
        dense, is_held = np.zeros((self._facts["outputs"], len(wanted))), np.isin(wanted, held)
        dense[:, is_held] = (
            np.frombuffer(weights).reshape(-1, len(dense))[held.searchsorted(wanted[is_held])].T
        )
        return dense

    @property
    def coef_names_(self) -> np.ndarray:
        """The encoded features that `coef_` has weights for, such as ``age`` or ``town=Bath``."""
        indices, names = self._features()
        return np.array([f"x{index}" for index in indices] if names is None else names, object)

    @property
    def effects_(self) -> dict[str, dict[str, float]]:
        """For each absorbed term, the weight of each level. Those of a term average 0 over the rows."""
        check_is_fitted(self)
        if "levels" not in self._facts:
            raise AttributeError("effects_ needs a formula with terms after a |")
        indices, weights = self._model.weights()
        held = dict(zip(np.frombuffer(indices, "<u4").tolist(), np.frombuffer(weights).tolist(), strict=True))
        effects: dict[str, dict[str, float]] = {term: {} for term in self._facts["levels"]}
        for index, column, category in self._model.feature_names():
            if column in effects and category is not None:
                effects[column][category] = held.get(index, 0.0)
        return effects

    @property
    def estimates_(self) -> list[dict[str, Any]]:
        """With `standard_errors`: each weight's name, estimate, standard error, z, p and interval."""
        check_is_fitted(self)
        if "estimates" not in self._facts:
            raise AttributeError("estimates_ needs a fit with standard_errors")
        return self._facts["estimates"]

    def save(self, path: Path) -> None:
        """Writes a model file, which `blockmin.load` and the bmtrain command read."""
        check_is_fitted(self)
        self._model.save(path)

    def evaluate(self, X: Container, y: Container = None, sample_weight: Container = None) -> dict[str, Any]:
        """The measures of ``bmtrain eval``. The rows are streamed, and no prediction is kept."""
        data = Data(X, y, sample_weight, self._classifies)
        self._match_labels(data)
        return self._evaluate(data)

    def _evaluate(self, data: Data) -> dict[str, Any]:
        return json.loads(self._scoring_job(data, self.missing).run(native.evaluate, self._model))

    def _match_labels(self, data: Data) -> None:
        """Has the labels spelled as they were in training."""

    def _predictor(self, data: Data, convert: Callable[[np.ndarray], np.ndarray]) -> Predict:
        """`convert` makes predictions of some rows' scores, which have a column for each output."""
        # Every row is owed a prediction.
        job = self._scoring_job(data, "error" if self.missing == "skip" else self.missing)

        def predict(take: Take) -> int:
            rows = 0

            def take_scores(scores: bytes) -> None:
                nonlocal rows
                part = convert(np.frombuffer(scores).reshape(-1, self._facts["outputs"]))
                take(slice(rows, rows + len(part)), part)
                rows += len(part)

            job.run(native.score, self._model, take_scores)
            return rows

        return predict

    def _predictions(self, X: Container, convert: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        check_is_fitted(self)
        data, like = Data(X), convert(np.zeros((1, self._facts["outputs"])))
        return gathered(self._predictor(data, convert), data.rows, like, self.work_dir)

    def _scoring_job(self, data: Data, missing: str | None) -> Job:
        check_is_fitted(self)
        columns, owner = self._facts["columns"], type(self).__name__
        if columns is None and data.table and hasattr(data.frame, "to_numpy"):
            warn(f"X has feature names, but {owner} was fitted without feature names, so they go by position")
            data.table, data.matrix = None, data.frame
        if data.matrix is not None:
            self._match_array(data, self._inputs or columns)
        shared = fields(Resources) + (fields(Dialect) if data.paths else ())
        parameters = {field.name: getattr(self, field.name) for field in shared}
        if data.table or data.paths:
            parameters |= {"missing": missing, "na_values": self.na_values, "unseen": self.unseen}
            parameters["date_format"] = self.date_format
        return data.job(flags_of(parameters, data), parameters)

    def _match_array(self, data: Data, columns: list[str] | None) -> None:
        width, owner = data.matrix.shape[1], type(self).__name__
        places = [re.fullmatch(r"x(\d+)", name) for name in columns or []]
        if places and not self._inputs and all(place and int(place[1]) < width for place in places):
            # A model's file has only the columns that give features, and these came from an array.
            columns = [f"x{place}" for place in range(width)]
        expected = len(columns) if columns else getattr(self, "n_features_in_", width)
        if width != expected:
            raise ValueError(f"X has {width} features, but {owner} is expecting {expected} features as input")
        if columns:
            if columns != [f"x{place}" for place in range(width)]:
                warn(f"X does not have valid feature names, but {owner} was fitted with feature names")
            data.name_columns(columns)
        elif not hasattr(self, "n_features_in_") and self._facts["rff"] is None:
            # scikit-learn's reader of LIBSVM text moves every index down by one, unless it is told not to.
            first, last = self._facts["index_range"] or (1, len(self._features()[0]) - 1)
            advice = "column j must hold index j of the file, as with load_svmlight_file(zero_based=True)"
            if width <= last:
                raise ValueError(f"X has {width} columns, and the model has indices up to {last}: {advice}")
            if self._facts["index_range"] and has_values_beyond(data.matrix, last):
                warn(f"X has values beyond column {last}, which the model has not seen")
            if first > 0 and has_first_column(data.matrix):
                warn(f"X has values in column 0, which the model has not seen: {advice}")


def has_values_beyond(matrix: Container, last: int) -> bool:
    """In a sparse matrix, features that training never saw are usual."""
    return not hasattr(matrix, "tocsr") and np.asarray(by_position(matrix)[:1000, last + 1 :]).any().item()


def has_first_column(matrix: Container) -> bool:
    if hasattr(matrix, "tocsr"):
        if matrix.format == "csc":
            return matrix.indptr[1] > 0
        return (matrix.col if matrix.format == "coo" else matrix.tocsr().indices).min(initial=1) == 0
    return bool(np.asarray(by_position(matrix)[:1000, 0]).any())
