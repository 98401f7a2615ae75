"""What goes with each row of X: its labels, its weight, its fold, and its query or its time."""

import ast
import numbers
import re
import zlib
from dataclasses import dataclass, field

import numpy as np
from sklearn.exceptions import DataConversionWarning

from blockmin._job import warn
from blockmin._slices import Container, as_floats, sliceable, spans, take

MOST_CLASSES = 2000
MISSING_WORDS = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "?", "\\n"}
# A table refuses a number with these in it, such as 12%.
MARKS = re.compile(r"[\s,.'%$€£¥()\u2212]")
MARKED_NUMBER = re.compile(r"[+-]?\d+([eE][+-]?\d+)?-*")
WRAPPED = re.compile(r"""str\(('([^'\\]|\\.)*'|"([^"\\]|\\.)*")\)""")


def is_missing(label: object) -> bool:
    # NaN differs from itself, and pandas's NA will not say.
    differs = label != label
    return label is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def spell(label: object) -> str:
    """As a file would have it."""
    return str(label).lower() if isinstance(label, bool | np.bool_) else str(label)


def is_plain(label: object) -> bool:
    """Whether a file would give the label back as it is, and apart from every other."""
    if not isinstance(label, str):
        return True
    if label != label.strip() or not label.isprintable() or label.lower() in MISSING_WORDS or label[0] == "#":
        return False
    try:
        return str(int(float(label))) == label
    except OverflowError:
        return False
    except ValueError:
        return label.lower().lstrip("+-") != "nan" and not MARKED_NUMBER.fullmatch(MARKS.sub("", label))


def wrapped(label: object) -> str:
    """A spelling that no reader takes for a number or a missing cell."""
    return f"str({label!r})"


def parse_classes(spellings: list[str]) -> np.ndarray:
    """The labels of a file, in the type that they look like."""
    if {spelling.lower() for spelling in spellings} <= {"true", "false"} and len(spellings) == 2:
        return np.array([spelling.lower() == "true" for spelling in spellings])
    if all(map(WRAPPED.fullmatch, spellings)):
        return np.array([ast.literal_eval(spelling[4:-1]) for spelling in spellings], dtype=object)
    for kind in (int, float):
        try:
            return np.array([kind(spelling) for spelling in spellings])
        except ValueError:
            pass
    return np.array(spellings, dtype=object)


class GroupCodes:
    """A code for each row's group, made a span at a time. Groups that share a code only share a fold."""

    def __init__(self, groups: Container) -> None:
        self.groups = sliceable(groups)
        if len(getattr(self.groups, "shape", [0])) != 1:
            raise ValueError("groups must have one dimension")

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, span: slice) -> np.ndarray:
        groups = take(self.groups, span).tolist()
        for row, group in enumerate(groups, span.start):
            if is_missing(group):
                raise ValueError(f"groups, row {row}: the group is missing or NaN")
        return np.array([zlib.crc32(str(group).encode()) for group in groups], np.uint32)


def query_codes(qid: Container) -> np.ndarray:
    """Unlike groups, no two queries may share a code."""
    values = np.asarray(qid)
    if values.ndim != 1:
        raise ValueError("qid must have one dimension")
    missing = np.array(list(map(is_missing, values)), bool) if values.dtype == object else values != values
    if missing.any():
        raise ValueError(f"qid, row {missing.argmax()}: the query is missing or NaN")
    return np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)[1]


@dataclass
class Targets:
    """Labels that are numbers go as they are. Others go as their places among `spellings`."""

    labels: Container = None
    weights: Container = None
    folds: np.ndarray | GroupCodes | None = None
    queries: np.ndarray | None = None
    times: np.ndarray | None = None
    classifies: bool | None = None
    dtype: np.dtype | None = None
    width: int = 0
    places: dict[object, int] = field(default_factory=dict)
    spellings: list[str] | None = None

    def __post_init__(self) -> None:
        if names := getattr(getattr(self.labels, "dtype", None), "names", None):
            if len(names) != 2 or self.labels.dtype[0].kind != "b":
                raise ValueError("a structured y must have two fields: the event, as bool, and then the time")
            self.labels, self.times = self.labels[names[0]], self.labels[names[1]]
            self.classifies = False
        if self.weights is not None:
            is_scalar = isinstance(self.weights, numbers.Real) and self.labels is not None
            self.weights = (
                np.broadcast_to(self.weights, len(self.labels)) if is_scalar else sliceable(self.weights)
            )
            if len(getattr(self.weights, "shape", [0])) != 1:
                raise ValueError("sample_weight must have one dimension")
            if not any(take(self.weights, span).any() for span in spans(len(self.weights))):
                raise ValueError("sample_weight must have a weight that is not zero")
        if self.labels is not None:
            self.labels = sliceable(self.labels)
            self.survey_labels()

    def survey_labels(self) -> None:
        shape = getattr(self.labels, "shape", [0])
        if len(shape) not in (1, 2) or 0 in shape[1:]:
            raise ValueError(f"y should be a 1d array or a table of label columns, and has the shape {shape}")
        if shape[1:] == (1,) and self.classifies:
            warn("A column-vector y was passed when a 1d array was expected", DataConversionWarning)
        self.width = shape[1] if len(shape) == 2 else 1
        self.dtype = take(self.labels, slice(0, 1)).dtype
        if self.classifies is False or self.dtype.kind in "fc":
            return
        parts = (take(self.labels, span).ravel() for span in spans(self.count_of(self.labels)))
        if self.dtype.kind in "iu" and not any((np.abs(part) >= 2**53).any() for part in parts):
            return
        for span in spans(self.count_of(self.labels)):
            for label in dict.fromkeys(take(self.labels, span).ravel().tolist()):
                if not is_missing(label):
                    self.places.setdefault(label, len(self.places))
            if len(self.places) > MOST_CLASSES:
                raise ValueError(f"Unknown label type: y has more than {MOST_CLASSES} distinct labels")
        if len({isinstance(label, str) for label in self.places}) > 1:
            raise ValueError("Unknown label type: y mixes text with other labels")
        self.spellings = list(map(spell if all(map(is_plain, self.places)) else wrapped, self.places))

    @staticmethod
    def count_of(values: Container) -> int:
        return values.shape[0] if hasattr(values, "shape") else len(values)

    def require_rows(self, rows: int, is_all: bool = True) -> None:
        given = {"y": self.labels, "sample_weight": self.weights, "groups": self.folds, "qid": self.queries}
        for name, values in given.items():
            count = rows if values is None else self.count_of(values)
            if count < rows or (count > rows and is_all):
                found = f"X has {'' if is_all else 'at least '}{rows} rows, and {name} has {count}"
                raise ValueError(f"Found input variables with inconsistent numbers of samples: {found}")

    def labels_in(self, span: slice) -> np.ndarray:
        """A row for each of X's, with NaN for a missing label."""
        labels = take(self.labels, span).reshape(-1, self.width)
        if self.spellings is not None:
            places = [self.places.get(label, np.nan) for label in labels.ravel().tolist()]
            return np.array(places, "<f8").reshape(labels.shape)
        labels = as_floats(labels, "y")
        if self.classifies and (np.modf(labels)[0] != 0)[np.isfinite(labels)].any():
            raise ValueError(
                "Unknown label type: continuous. y has fractions, and a classifier needs classes"
            )
        return labels

    def spelling_of(self, label: object) -> str:
        return self.spellings[self.places[label]] if self.spellings and label in self.places else spell(label)

    def classes_of(self, spellings: list[str]) -> np.ndarray:
        """The user's own labels for those of a model."""
        if self.spellings is None:
            return (
                np.array(spellings, object)
                if self.dtype == object
                else parse_classes(spellings).astype(self.dtype or parse_classes(spellings).dtype)
            )
        labels = dict(zip(self.spellings, self.places, strict=True))
        return np.array([labels[spelling] for spelling in spellings], self.dtype)
