"""Arrays and sparse matrices, as chunks of rows whose features are numbered."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from blockmin._slices import Container, as_floats, spans, sparse_slabs, take
from blockmin._targets import Targets

# An entry is held as a slice, as bytes, and in each thread's batch.
ENTRY_BYTES = 160
# Larger chunks fall out of the cache.
MOST_ENTRIES = 1 << 17
# What a row takes, in entries.
ROW_ENTRIES = 4


@dataclass
class Rows:
    """Places and indices are uint32, and the rest float64. Dense rows have no indices."""

    ends: bytes
    indices: bytes | None
    values: bytes
    labels: bytes = b""
    spellings: list[str] | None = None
    weights: bytes = b""
    folds: bytes = b""
    queries: bytes = b""
    times: bytes = b""


def chunks_of(matrix: Container, targets: Targets, room: int) -> Iterator[Rows]:
    entries, start = min(room // ENTRY_BYTES, MOST_ENTRIES), 0
    chunks = (
        sparse_chunks(matrix, entries, room // 2)
        if sparse.issparse(matrix)
        else dense_chunks(matrix, entries)
    )
    for chunk in chunks:
        span = slice(start, start + len(chunk.ends) // 4)
        if targets.labels is not None:
            labels = targets.labels_in(span)
            if np.isnan(labels).any():
                row = start + np.isnan(labels).any(axis=1).argmax()
                raise ValueError(f"y, row {row}: the label is missing or NaN")
            chunk.labels, chunk.spellings = labels.tobytes(), targets.spellings
        if targets.weights is not None:
            chunk.weights = as_floats(take(targets.weights, span), "sample_weight").tobytes()
        if targets.folds is not None:
            chunk.folds = targets.folds[span].astype("<u4").tobytes()
        if targets.queries is not None:
            chunk.queries = targets.queries[span].astype("<u4").tobytes()
        if targets.times is not None:
            chunk.times = as_floats(targets.times[span], "y").tobytes()
        start = span.stop
        yield chunk


def dense_chunks(matrix: Container, entries: int) -> Iterator[Rows]:
    height, width = matrix.shape
    for span in spans(height, entries // (width + ROW_ENTRIES)):
        values = as_floats(take(matrix, span), "X")
        yield Rows((np.arange(1, len(values) + 1) * width).astype("<u4").tobytes(), None, values.tobytes())


def sparse_chunks(matrix: Container, entries: int, room: int) -> Iterator[Rows]:
    for slab in sparse_slabs(matrix, room):
        start = 0
        while start < slab.shape[0]:
            bounds = slab.indptr[start : start + entries // ROW_ENTRIES + 2]
            first = int(bounds[0])
            limit = bounds.dtype.type(min(first + entries, int(bounds[-1])))
            ends = bounds[1 : max(int(bounds.searchsorted(limit, "right")), 2)]
            span = slice(first, int(ends[-1]))
            indices, values = take(slab.indices, span), as_floats(take(slab.data, span), "X")
            yield Rows(
                (ends - first).astype("<u4").tobytes(), indices.astype("<u4").tobytes(), values.tobytes()
            )
            start += len(ends)
