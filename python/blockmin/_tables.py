"""Frames and streams, as the bytes of an Arrow stream in small batches."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from blockmin._slices import Container, as_floats, spans, take
from blockmin._targets import Targets, is_missing

# A batch is held as a slice, twice as bytes, and twice more on its way.
BATCH_COPIES = 10
MOST_BATCH_BYTES = 16 << 20
FIRST_ROWS = 256
OBJECT_TYPES = {
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "floating": pa.float64(),
    "mixed-integer-float": pa.float64(),
    "date": pa.date32(),
    "string": pa.string(),
    "empty": pa.string(),
    "bytes": pa.binary(),
}
# A slice of these would be written with all of its parent's text.
VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def is_from(library: str, frame: Container, name: str = "DataFrame") -> bool:
    """Without importing a library that the user has not."""
    return library in sys.modules and isinstance(frame, getattr(sys.modules[library], name))


@dataclass
class Table:
    schema: pa.Schema
    # Given about how many bytes a batch may have.
    batches: Callable[[int], Iterable[pa.RecordBatch]]
    # Unless it is a stream.
    rows: int | None


def table_of(frame: Container) -> Table:
    if is_from("pandas", frame):
        kinds = [
            kind_of_objects(frame.iloc[:, place]) if dtype == np.dtype(object) else None
            for place, dtype in enumerate(frame.dtypes)
        ]

        def batch(span: slice) -> pa.RecordBatch:
            columns = [
                array_of(column, kind)
                for (_, column), kind in zip(frame.iloc[span].items(), kinds, strict=True)
            ]
            return pa.record_batch(columns, names=list(map(str, frame.columns)))

        return sliced(len(frame), batch)
    if is_from("polars", frame):
        return sliced(len(frame), lambda span: frame[span].to_arrow())
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return Table(frame.schema, lambda _: pa.RecordBatchReader.from_stream(frame), frame.num_rows)
    reader = pa.RecordBatchReader.from_stream(frame)
    return Table(reader.schema, lambda _: reader, None)


def table_of_array(matrix: Container, names: list[str]) -> Table:
    def batch(span: slice) -> pa.RecordBatch:
        return pa.record_batch(list(np.ascontiguousarray(as_floats(take(matrix, span), "X").T)), names=names)

    return sliced(matrix.shape[0], batch)


def ending_with(table: Table, names: list[str]) -> Table:
    """Moves these columns to the end, as outputs come in the order of their columns."""
    order = [place for place, name in enumerate(table.schema.names) if name not in names]
    order += map(table.schema.names.index, names)
    schema = pa.schema(map(table.schema.field, order), table.schema.metadata)
    return Table(schema, lambda size: (batch.select(order) for batch in table.batches(size)), table.rows)


def sliced(rows: int, part_in: Callable[[slice], pa.RecordBatch | pa.Table]) -> Table:
    def batches(size: int) -> Iterator[pa.RecordBatch]:
        start, step = 0, max(1, min(FIRST_ROWS, size // (8 * len(schema) + 8)))
        while start < rows:
            part = part_in(slice(start, start + step))
            yield from part.to_batches() if isinstance(part, pa.Table) else [part]
            start, step = start + step, min(8 * step, size // row_bytes(part) + 1)

    schema = part_in(slice(0, 1)).schema
    return Table(schema, batches, rows)


def row_bytes(part: pa.RecordBatch | pa.Table) -> int:
    """At least what a number in each column takes. A dictionary is sent only once."""
    plain = (column.nbytes for column in part.columns if not pa.types.is_dictionary(column.type))
    return max(sum(plain) // max(len(part), 1), 8 * part.num_columns) + 8


def kind_of_objects(column: Container) -> pa.DataType | type[str]:
    """From all of the column, since every batch must have the same type."""
    kind = sys.modules["pandas"].api.types.infer_dtype(column, skipna=True)
    if kind == "mixed" and isinstance(column.iloc[0], list | tuple | np.ndarray):
        return pa.list_(pa.float64())
    return OBJECT_TYPES.get(kind, str)


def array_of(column: Container, kind: pa.DataType | type[str] | None) -> pa.Array:
    if kind is str:
        return pa.array([None if is_missing(cell) else str(cell) for cell in column], pa.string())
    if hasattr(column.dtype, "fill_value"):
        column = column.sparse.to_dense()
    array = pa.array(column, kind, from_pandas=True)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type) and isinstance(array.type.value_type, pa.BaseExtensionType):
        # Such as the intervals of pandas.cut.
        return pa.DictionaryArray.from_arrays(array.indices, list(map(str, column.cat.categories)))
    return array


def added_columns(targets: Targets, span: slice) -> list[pa.Array]:
    columns = []
    for labels in [] if targets.labels is None else targets.labels_in(span).T:
        if targets.spellings is None:
            columns.append(pa.array(labels))
        else:
            places = pa.array(np.nan_to_num(labels).astype(np.int32), mask=np.isnan(labels))
            columns.append(pa.DictionaryArray.from_arrays(places, pa.array(targets.spellings, pa.string())))
    if targets.weights is not None:
        columns.append(pa.array(as_floats(take(targets.weights, span), "sample_weight")))
    if targets.folds is not None:
        columns.append(pa.array(targets.folds[span]))
    return columns


def bytes_of(table: Table, targets: Targets, added_names: list[str], room: int) -> Iterator[bytes]:
    size, rows = min(room // BATCH_COPIES, MOST_BATCH_BYTES), 0
    sink, writer, names = io.BytesIO(), None, table.schema.names + added_names
    for batch in table.batches(size):
        for span in spans(len(batch), size // row_bytes(batch)):
            part = batch.slice(span.start, span.stop - span.start)
            targets.require_rows(rows + len(part), is_all=False)
            columns = [
                column.cast(VIEWS[column.type]) if column.type in VIEWS else column for column in part.columns
            ]
            part = pa.record_batch(
                columns + added_columns(targets, slice(rows, rows + len(part))), names=names
            )
            writer = writer or pa.ipc.new_stream(sink, part.schema)
            writer.write_batch(part)
            rows += len(part)
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    if writer is None:
        raise ValueError("X has no rows" + ("; a stream can be read only once" if table.rows is None else ""))
    targets.require_rows(rows)
    writer.close()
    yield sink.getvalue()
