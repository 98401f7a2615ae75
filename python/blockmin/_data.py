"""Decides how X and y are to be read, and makes a job of them."""

import numbers
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from _blockmin import native
from scipy import sparse
from sklearn.utils import check_array

from blockmin import _rows, _tables
from blockmin._job import Job, Listener, warn
from blockmin._slices import Container, as_floats, take
from blockmin._targets import Targets, query_codes

SAMPLE_BYTES = 1 << 16


def paths_in(X: Container) -> list[str]:
    listed = X if isinstance(X, list | tuple) else [X]
    return (
        list(map(os.fsdecode, listed)) if all(isinstance(item, str | os.PathLike) for item in listed) else []
    )


def names_label(formula: object) -> bool:
    return isinstance(formula, str) and not formula.lstrip().startswith("~")


def is_unnamed_frame(X: Container) -> bool:
    """Whether it is an array in all but type: its columns hold numbers, and are named by their positions."""
    return (
        _tables.is_from("pandas", X)
        and list(X.columns) == list(range(X.shape[1]))
        and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in X.dtypes)
    )


def as_matrix(X: Container) -> Container:
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) != 2 or 0 in shape or not (sparse.issparse(X) or hasattr(X, "__getitem__")):
        return check_array(X, accept_sparse=True, dtype=None, ensure_all_finite=False)
    if shape[1] > 1 << 32:
        raise ValueError("X has more than 2^32 columns")
    return X


class Data:
    """One of `paths`, `table` and `matrix` holds X."""

    def __init__(
        self,
        X: Container,
        y: Container = None,
        sample_weight: Container = None,
        classifies: bool | None = None,
    ) -> None:
        self.paths = paths_in(X)
        self.table: _tables.Table | None = None
        self.matrix: Container = None
        self.frame = X
        # Whether the folds of its targets are periods of time.
        self.has_periods = False
        # In lower case, the columns that are ignored, or hold offsets, weights or folds.
        self.featureless: set[str] = set()
        if _tables.is_from("polars", X, "LazyFrame"):
            X = X.collect_batches()
        is_series = _tables.is_from("pandas", X, "Series") or _tables.is_from("polars", X, "Series")
        is_frame = _tables.is_from("pandas", X) or (hasattr(X, "__arrow_c_stream__") and not is_series)
        if is_frame and not is_unnamed_frame(X):
            self.table = _tables.table_of(X)
        elif not self.paths:
            self.matrix = as_matrix(X)
        self.has_names = self.table is not None
        self.label_names = self.names_in(y)
        self.weight_name = sample_weight if isinstance(sample_weight, str) else None
        labels, weights = None if self.label_names else y, None if self.weight_name else sample_weight
        self.targets = Targets(labels, weights, classifies=classifies)
        if self.paths and (labels is not None or weights is not None):
            raise ValueError("where X is a path, y and sample_weight must be names of its columns")
        if self.matrix is not None and (self.label_names or self.weight_name):
            raise ValueError("X has no named columns, so y and sample_weight must be arrays")
        if len(self.label_names) == 1:
            self.note_label(self.label_names[0])
        if self.table and len(self.label_names) > 1:
            self.table = _tables.ending_with(self.table, self.label_names)
        if self.rows is not None:
            self.targets.require_rows(self.rows)

    def take_queries(self, qid: Container) -> None:
        """`qid` has a value for each row."""
        if self.paths:
            raise ValueError("where X is a path, qid must be the name of one of its columns")
        self.targets.queries = query_codes(qid)
        if self.rows is not None:
            self.targets.require_rows(self.rows)

    def note_label(self, name: str) -> None:
        """Labels from a column of text stay text, even if they look like numbers."""
        if self.table and name in self.table.schema.names:
            kind = self.table.schema.types[self.table.schema.names.index(name)]
            if str(getattr(kind, "value_type", kind)) in ("string", "large_string", "string_view"):
                self.targets.dtype = np.dtype(object)

    def names_in(self, y: Container) -> list[str]:
        """A list of texts is of names only if it cannot be of labels."""
        if isinstance(y, str):
            return [y]
        if not isinstance(y, list | tuple) or self.matrix is not None:
            return []
        known = self.table.schema.names if self.table else y
        are_names = all(isinstance(name, str) and name in known for name in y) and len(set(y)) == len(y)
        return list(y) if are_names else []

    @property
    def rows(self) -> int | None:
        return self.table.rows if self.table else None if self.paths else self.matrix.shape[0]

    @property
    def columns(self) -> list[str]:
        """Of a table, but for those that y and sample_weight name."""
        names = self.table.schema.names if self.table else []
        return [name for name in names if name not in self.label_names and name != self.weight_name]

    @property
    def width(self) -> int | None:
        return len(self.columns) if self.table else None if self.paths else self.matrix.shape[1]

    def name_columns(self, names: list[str]) -> None:
        """Has an array read as a table."""
        if sparse.issparse(self.matrix):
            raise ValueError(
                "a sparse matrix has no names, categories, missing cells or offsets; give a frame or an array"
            )
        self.table, self.matrix = _tables.table_of_array(self.matrix, names), None

    def name_of(self, column: object, is_for_reading: bool = False) -> str:
        """For a flag. Those that read a file count its columns from 1."""
        if not isinstance(column, numbers.Integral):
            return str(column)
        if isinstance(column, bool) or not 0 <= int(column) < (self.width or 1 << 32):
            raise ValueError(f"X has no column {column}; a number is a position, and a name is text")
        if self.table:
            name = self.columns[int(column)]
            if name != str(column) and str(column) in self.columns:
                warn(f"{column} is the position of the column '{name}'; for a name, give '{column}'")
            return name
        return str(int(column) + 1) if is_for_reading else f"#position:{column}"

    def by_column(self, name: str, values: Container) -> list[tuple[object, Container]]:
        """Given a value for each column, or for each that gives features."""
        features = [column for column in self.columns if column.lower() not in self.featureless]
        if self.table and len(values) in (len(features), self.width):
            pairs = zip(features if len(values) == len(features) else self.columns, values, strict=True)
            return [pair for pair in pairs if pair[0].lower() not in self.featureless]
        if self.width not in (None, len(values)):
            raise ValueError(f"{name} has {len(values)} values, and X has {self.width} columns")
        return list(enumerate(values))

    def first_rows(self) -> np.ndarray:
        """Their floating-point columns, where X can be read again and is dense."""
        if self.table and self.rows:
            columns = next(iter(self.table.batches(SAMPLE_BYTES))).columns
            return np.array([own.to_numpy(False) for own in columns if pa.types.is_floating(own.type)]).T
        if self.matrix is None or sparse.issparse(self.matrix):
            return np.empty(0)
        return as_floats(take(self.matrix, slice(0, SAMPLE_BYTES // (8 * self.matrix.shape[1]) + 2)), "X")

    def added_columns(self) -> list[tuple[str, str]]:
        """The flag and the name of each that is joined to a table."""
        labels, width = self.targets.labels, self.targets.width
        own = list(labels.columns) if hasattr(labels, "columns") else [getattr(labels, "name", None)] * width
        wanted = [("label", name.strip() if isinstance(name, str) and name.strip() else "y") for name in own]
        if self.targets.times is not None:
            # The formula names these, so they have no flag.
            wanted = [("", "event"), ("", "time")]
        wanted += [("query", "qid")] * (self.targets.queries is not None)
        wanted += [("weight-column", "sample_weight")] * (self.targets.weights is not None)
        wanted += [("time-column" if self.has_periods else "fold-column", "fold")] * (
            self.targets.folds is not None
        )
        taken, added = {name.strip().lower() for name in (self.table.schema.names if self.table else [])}, []
        for flag, stem in wanted:
            names = (f"{stem}_{number}" if number else stem for number in range(len(taken) + 1))
            added.append((flag, next(name for name in names if name.lower() not in taken)))
            taken.add(added[-1][1].lower())
        return added

    def job(self, flags: list[str], parameters: Mapping[str, Any]) -> Job:
        added = self.added_columns() if self.table else []
        named = [("label", name) for name in self.label_names] + [
            ("weight-column", name) for name in [self.weight_name] if name
        ]
        flags = flags + [f"--{flag}={name}" for flag, name in named + added if flag]
        chunks: Iterator[object] = iter(())
        if not self.paths:
            room = native.host_bytes([flag for flag in flags if flag.startswith("--mem-limit=")])
            if self.table:
                chunks = _tables.bytes_of(self.table, self.targets, [name for _, name in added], room)
            else:
                chunks = _rows.chunks_of(self.matrix, self.targets, room)
        return Job(
            flags, self.paths, self.table is not None, chunks, Listener(bool(parameters.get("verbose")))
        )
