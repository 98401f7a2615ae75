"""Linear models on data far larger than memory, to a certified optimum, as scikit-learn estimators.

>>> import blockmin
>>> model = blockmin.Classifier(loss="logistic", mem_limit="2G").fit("fixtures/breast-cancer.svm")
>>> model.gap_ < 1e-3
True
"""

from importlib.metadata import version

from blockmin._commands import convert, load, path
from blockmin._estimators import Classifier, ClassifierCV, Regressor, RegressorCV
from blockmin._job import InputWarning
from blockmin._samples import Cox, CoxCV, Ranker, RankerCV

__all__ = [
    "Classifier",
    "ClassifierCV",
    "Cox",
    "CoxCV",
    "InputWarning",
    "Ranker",
    "RankerCV",
    "Regressor",
    "RegressorCV",
    "convert",
    "load",
    "path",
]
__version__ = version("blockmin")

# Pickles name a class by its module, and the private ones may move.
for _public in (Classifier, ClassifierCV, Cox, CoxCV, InputWarning, Ranker, RankerCV, Regressor, RegressorCV):
    _public.__module__ = __name__
