"""The estimators of classes and of amounts, and the ways to fit that all estimators share."""

import json
import numbers
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from _blockmin import native
from sklearn.model_selection import TimeSeriesSplit, check_cv

from blockmin._data import Data
from blockmin._fitted import Fitted
from blockmin._flags import training_flags
from blockmin._help import explained
from blockmin._job import Job
from blockmin._parameters import ForAmounts, ForClasses, OneLambda, Validation
from blockmin._predictors import Classifying, Regressing
from blockmin._slices import Container
from blockmin._targets import GroupCodes

Single = TypeVar("Single", bound="FitsOnce")
Choosing = TypeVar("Choosing", bound="ChoosesLambda")

USUAL_FOLDS = 5


def training_job(estimator: Fitted, parameters: dict[str, Any], data: Data) -> Job:
    parameters = parameters | {"loss": parameters["loss"] or estimator._usual_loss}
    flags = [*training_flags(parameters, data), f"--classifies={str(estimator._classifies).lower()}"]
    return data.job(flags, parameters)


def periods_of(splitter: TimeSeriesSplit, data: Data) -> np.ndarray:
    """Each row's period, of which the first is never held out."""
    if data.rows is None:
        raise ValueError("splits need X in memory; for a file or a stream, give time_column")
    if splitter.gap or splitter.max_train_size is not None:
        raise ValueError(
            "each period is measured by a model of all before it, so there is no gap or max_train_size"
        )
    periods = np.zeros(data.rows, np.int32)
    for period, (_, test) in enumerate(splitter.split(periods), 1):
        periods[test] = period
    return periods


class FitsOnce(OneLambda, Fitted):
    def fit(self: Single, X: Container, y: Container = None, sample_weight: Container = None) -> Single:
        """Streams X to a temporary store, unless it is a store, and fits it."""
        return self._fit(self._training_data(X, y, sample_weight), self.get_params(deep=False))

    def _fit(self: Single, data: Data, parameters: dict[str, Any]) -> Single:
        start = getattr(self, "_model", None) if self.warm_start else None
        if start is None and self.init is not None:
            start = native.Model.load(self.init)
        self._finish(training_job(self, parameters, data).run(native.fit, start), data)
        return self


class ChoosesLambda(Validation, Fitted):
    def fit(
        self: Choosing,
        X: Container,
        y: Container = None,
        sample_weight: Container = None,
        groups: Container = None,
    ) -> Choosing:
        """Chooses `lam_` by cross-validation, and fits all the rows with it.

        groups : each row's group, or a column's name. A group's rows are held out together
        """
        return self._choose(self._training_data(X, y, sample_weight), self.get_params(deep=False), groups)

    def _choose(self: Choosing, data: Data, parameters: dict[str, Any], groups: Container) -> Choosing:
        if self.cv is not None and (self.folds is not None or self.fold_column is not None):
            raise ValueError("cv cannot go with folds or fold_column")
        if isinstance(self.cv, numbers.Integral):
            parameters["folds"] = self.cv
        if self.time_column is not None and (
            groups is not None or not isinstance(self.cv, numbers.Integral | None)
        ):
            raise ValueError("time_column cannot go with groups or with splits")
        if isinstance(self.cv, TimeSeriesSplit):
            data.targets.folds, data.has_periods = periods_of(self.cv, data), True
            parameters |= {"folds": self.cv.n_splits, "periods": True}
        elif self.cv is not None and not isinstance(self.cv, numbers.Integral):
            data.targets.folds = self._folds_of(data, groups)
        elif groups is not None:
            self._deal_groups(data, groups, parameters)
        if data.rows == 1:
            raise ValueError("cross-validation needs more than 1 sample")
        validation, outcome = training_job(self, parameters, data).run(native.cross_validate)
        self._finish(outcome, data)
        self.validation_: dict[str, Any] = json.loads(validation)
        self.lam_: float = self.validation_["lambda"]
        return self

    def _deal_groups(self, data: Data, groups: Container, parameters: dict[str, Any]) -> None:
        """The groups are a column of folds, whose values are dealt to the usual number of them."""
        if self.fold_column is not None:
            raise ValueError("groups cannot go with fold_column")
        if parameters["folds"] is None:
            parameters["folds"] = USUAL_FOLDS
        if isinstance(groups, str):
            parameters["fold_column"] = groups
        elif data.paths:
            raise ValueError("where X is a path, groups must be the name of one of its columns")
        else:
            data.targets.folds = GroupCodes(groups)
            if data.rows is not None:
                data.targets.require_rows(data.rows)

    def _folds_of(self, data: Data, groups: Container) -> np.ndarray:
        if groups is not None and (isinstance(groups, str) or not hasattr(self.cv, "split")):
            raise ValueError("with splits, groups must be an array, and cv a splitter such as GroupKFold")
        if data.rows is None:
            raise ValueError("splits need X in memory; for a file or a stream, give groups or fold_column")
        refusal = "cv must hold out each row once, and train on all the others"
        folds = np.full(data.rows, -1, np.int32)
        labels = np.asarray(data.frame[data.label_names[0]]) if data.label_names else data.targets.labels
        for fold, (train, test) in enumerate(check_cv(self.cv).split(folds, labels, groups)):
            is_new = (folds[test] < 0).all()
            folds[test] = fold
            if not is_new or len(train) + len(test) != data.rows or (folds[train] == fold).any():
                raise ValueError(refusal)
        if (folds < 0).any():
            raise ValueError(refusal)
        return folds


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ForClasses, FitsOnce, Classifying):
    """A linear classifier that minimises the sum of the rows' losses plus `lam` times the penalty.

    Its losses are "squared-hinge" (the default), "logistic", "hinge", "smoothed-hinge", "multinomial"
    and "crammer-singer".
    """


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(ForAmounts, FitsOnce, Regressing):
    """A linear regression that minimises the sum of the rows' losses plus `lam` times the penalty.

    Its losses are "squared" (the default), "poisson" (the default with an exposure), "gamma", "tweedie",
    "negative-binomial", "binomial" (for shares), "huber", "quantile", "epsilon-insensitive"
    and "squared-epsilon-insensitive".
    """


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class ClassifierCV(ForClasses, ChoosesLambda, Classifying):
    """A `Classifier` that chooses `lam_` by cross-validation. `validation_` has each lambda's measure."""


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class RegressorCV(ForAmounts, ChoosesLambda, Regressing):
    """A `Regressor` that chooses `lam_` by cross-validation. `validation_` has each lambda's measure."""
