"""Takes rows out of the user's containers without copying the rest."""

import mmap
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Container: TypeAlias = Any

# For an entry of a matrix that is turned on its side, with the copies that takes.
TURNED_ENTRY_BYTES = 80
MOST_BANDS = 1 << 14
STEP = 1 << 14


def spans(count: int, step: int = STEP) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def sliceable(values: Container) -> Container:
    is_sliceable = hasattr(values, "__getitem__") and (hasattr(values, "shape") or hasattr(values, "type"))
    return values if is_sliceable else np.asarray(values)


def by_position(values: Container) -> Container:
    return getattr(values, "iloc", values)


def take(values: Container, span: slice) -> np.ndarray:
    """A copy, where the rest is a map of a file whose pages can then be let go."""
    part = by_position(values)[span]
    if np.ma.is_masked(part):
        return part.astype(float).filled(np.nan)
    if sparse.issparse(part):
        return part.toarray()
    mapping = shared_mapping(values)
    if mapping is None:
        return np.asarray(part)
    copy = np.array(part)
    mapping.madvise(mmap.MADV_DONTNEED)
    return copy


def shared_mapping(values: Container) -> mmap.mmap | None:
    """Pages that were read count as resident. Those of a private map may hold changes, and must stay."""
    while isinstance(values, np.ndarray):
        if isinstance(values, np.memmap) and isinstance(values.base, mmap.mmap):
            return None if values.mode == "c" else values.base
        values = values.base
    return None


def as_floats(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} has the type {values.dtype}")
    if values.dtype.kind in "mM":
        raise ValueError(f"{name} holds times; turn them into numbers")
    return values.astype("<f8", copy=False)


def sparse_slabs(matrix: Container, room: int) -> Iterator[Container]:
    """The rows of a sparse matrix of any format, as CSR matrices that can be made in `room` bytes."""
    if matrix.format not in ("csc", "coo") or matrix.nnz * TURNED_ENTRY_BYTES <= room:
        yield matrix.tocsr()
        return
    rows, height = matrix.indices if matrix.format == "csc" else matrix.row, matrix.shape[0]
    band = height // MOST_BANDS + 1
    # An empty row takes room too.
    costs = np.full(height // band + 1, band)
    for span in spans(len(rows)):
        costs += np.bincount(rows[span] // band, minlength=len(costs))
    firsts = np.unique(np.cumsum(costs) // (room // TURNED_ENTRY_BYTES + 1), return_index=True)[1] * band
    for start, stop in zip(firsts, [*firsts[1:], height], strict=True):
        if matrix.format == "csc":
            yield matrix[start:stop].tocsr()
            continue
        inside = [
            span.start + np.flatnonzero((rows[span] >= start) & (rows[span] < stop))
            for span in spans(len(rows))
        ]
        places = np.concatenate(inside)
        entries = (matrix.data[places], (rows[places] - start, matrix.col[places]))
        yield sparse.csr_array(entries, shape=(stop - start, matrix.shape[1]))
