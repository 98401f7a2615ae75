"""The estimators whose sample is several rows: rankers, and Cox's model."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from blockmin._data import Data
from blockmin._estimators import ChoosesLambda, FitsOnce
from blockmin._fitted import Fitted
from blockmin._help import explained
from blockmin._parameters import ForSurvival
from blockmin._slices import Container

Single = TypeVar("Single", bound="Ranker")
Choosing = TypeVar("Choosing", bound="RankerCV")


class Ordering(Fitted):
    """Its scores mean something only beside each other."""

    _classifies = False
    intercept_ = 0.0

    @property
    def coef_(self) -> np.ndarray:
        """The weights."""
        return self._weights()[0]

    def predict(self, X: Container) -> np.ndarray:
        """A score for each row. A higher one ranks first, or has the higher hazard."""
        return self._predictions(X, lambda scores: scores[:, 0])


class Ranking(Ordering):
    _usual_loss = "pairwise"

    def _with_queries(self, data: Data, qid: Container) -> tuple[Data, dict[str, Any]]:
        parameters = self.get_params(deep=False)
        if isinstance(qid, str):
            parameters["query"] = qid
        elif qid is not None:
            data.take_queries(qid)
        return data, parameters

    def evaluate(
        self, X: Container, y: Container = None, sample_weight: Container = None, qid: Container = None
    ) -> dict[str, Any]:
        """The measures of ``bmtrain eval``. A column of queries must have its name from training."""
        return self._evaluate(self._with_queries(Data(X, y, sample_weight, classifies=False), qid)[0])

    def score(
        self, X: Container, y: Container = None, sample_weight: Container = None, qid: Container = None
    ) -> float:
        """The mean NDCG at 10."""
        return self.evaluate(X, y, sample_weight, qid)["ndcg"]


class Surviving(ForSurvival, Ordering):
    _usual_loss = "cox"

    def score(self, X: Container, y: Container = None, sample_weight: Container = None) -> float:
        """Harrell's concordance."""
        return self.evaluate(X, y, sample_weight)["concordance"]


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class Ranker(FitsOnce, Ranking):
    """Scores the rows of each query so that those with the higher labels come first.

    Its losses are "pairwise" (the default), which is the ranking SVM, and "listwise", which with one
    chosen row in each query is the conditional logit.
    """

    def fit(
        self: Single,
        X: Container,
        y: Container = None,
        sample_weight: Container = None,
        qid: Container = None,
    ) -> Single:
        """`qid` has each row's query, in any order, or is a column's name. LIBSVM text has its own."""
        return self._fit(*self._with_queries(self._training_data(X, y, sample_weight), qid))


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class RankerCV(ChoosesLambda, Ranking):
    """A `Ranker` that chooses `lam_` by cross-validation, in which a query stays in one fold."""

    def fit(
        self: Choosing,
        X: Container,
        y: Container = None,
        sample_weight: Container = None,
        groups: Container = None,
        qid: Container = None,
    ) -> Choosing:
        """`qid` is as for a `Ranker`. The rows of each of `groups` are held out together."""
        return self._choose(*self._with_queries(self._training_data(X, y, sample_weight), qid), groups)


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class Cox(FitsOnce, Surviving):
    """Cox's model of proportional hazards, whose one loss is "cox".

    y is scikit-survival's structured array of the event and the time. Or give no y, and a formula such as
    "Surv(days, death) ~ age + strata(sex)".
    """


@explained
@dataclass(kw_only=True, repr=False, eq=False)
class CoxCV(ChoosesLambda, Surviving):
    """A `Cox` that chooses `lam_` by cross-validation. `validation_` has each lambda's concordance."""
