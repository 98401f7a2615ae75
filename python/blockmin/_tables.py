"""Frames and streams, as the bytes of an Arrow stream in small batches."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal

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
        return table_of_pandas(frame)
    if is_from("polars", frame):
        return sliced(len(frame), lambda span: frame[span].to_arrow())
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return Table(frame.schema, lambda _: pa.RecordBatchReader.from_stream(frame), frame.num_rows)
    reader = pa.RecordBatchReader.from_stream(frame)
    return Table(reader.schema, lambda _: reader, None)


def table_of_pandas(frame: Container) -> Table:
    names = list(map(str, frame.columns))
    # Columns of one NumPy type are taken together, as pandas needs tens of microseconds to give a single one.
    blocks: dict[np.dtype, list[int]] = {}
    kinds: dict[int, pa.DataType | type | None] = {}
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            blocks.setdefault(dtype, []).append(place)
        else:
            kinds[place] = kind_of_objects(frame.iloc[:, place]) if dtype == np.dtype(object) else None

    def arrays(span: slice) -> list[pa.Array]:
        part = frame.iloc[span]
        found = {place: array_of(part.iloc[:, place], kind) for place, kind in kinds.items()}
        for places in blocks.values():
            found.update(zip(places, columns_of(part.iloc[:, places].to_numpy()), strict=True))
        return [found[place] for place in range(len(names))]

    return sliced(len(frame), lambda span: pa.record_batch(arrays(span), names=names))


def table_of_array(matrix: Container, names: list[str]) -> Table:
    def batch(span: slice) -> pa.RecordBatch:
        return pa.record_batch(columns_of(as_floats(take(matrix, span), "X")), names=names)

    return sliced(matrix.shape[0], batch)


def columns_of(block: np.ndarray) -> list[pa.Array]:
    cells, (rows, width) = pa.array(block.ravel("F")), block.shape
    return [cells.slice(place * rows, rows) for place in range(width)]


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
    row_bytes = row_measure(schema)
    return Table(schema, batches, rows)


def row_measure(schema: pa.Schema) -> Callable[[pa.RecordBatch | pa.Table], int]:
    """A row takes at least what a number in each column does. A dictionary is sent only once."""
    varying = [
        place
        for place, kind in enumerate(schema.types)
        if not pa.types.is_primitive(kind) and not pa.types.is_dictionary(kind)
    ]

    def row_bytes(part: pa.RecordBatch | pa.Table) -> int:
        held = sum(part.column(place).nbytes for place in varying) // max(len(part), 1)
        return max(held, 8 * len(varying)) + 8 * (len(schema) - len(varying)) + 8

    return row_bytes


def kind_of_objects(column: Container) -> pa.DataType | type:
    """From all of the column, since every batch must have the same type."""
    kind = sys.modules["pandas"].api.types.infer_dtype(column, skipna=True)
    if kind == "mixed" and isinstance(column.iloc[0], list | tuple | np.ndarray):
        return pa.list_(pa.float64())
    if kind == "decimal":
        return Decimal
    return OBJECT_TYPES.get(kind, str)


def array_of(column: Container, kind: pa.DataType | type | None) -> pa.Array:
    if isinstance(kind, type):
        # Decimals go as bare digits, since strings of digits are taken for codes.
        texts = [None if is_missing(cell) else str(cell) for cell in column]
        return pa.array(texts, pa.string() if kind is str else pa.binary())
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
    if targets.times is not None:
        columns.append(pa.array(as_floats(targets.times[span], "y")))
    if targets.queries is not None:
        columns.append(pa.array(targets.queries[span]))
    if targets.weights is not None:
        columns.append(pa.array(as_floats(take(targets.weights, span), "sample_weight")))
    if targets.folds is not None:
        columns.append(pa.array(targets.folds[span]))
    return columns


def bytes_of(table: Table, targets: Targets, added_names: list[str], room: int) -> Iterator[bytes]:
    size, rows = min(room // BATCH_COPIES, MOST_BATCH_BYTES), 0
    sink, writer, row_bytes = io.BytesIO(), None, row_measure(table.schema)
    views = [(place, VIEWS[kind]) for place, kind in enumerate(table.schema.types) if kind in VIEWS]
    for batch in table.batches(size):
        for span in spans(len(batch), size // row_bytes(batch)):
            # The batch keeps its metadata, which declares such things as pandas' index.
            part = batch if span.stop - span.start == len(batch) else batch[span]
            targets.require_rows(rows + len(part), is_all=False)
            if views:
                columns, fields = part.columns, list(part.schema)
                for place, kind in views:
                    columns[place], fields[place] = columns[place].cast(kind), fields[place].with_type(kind)
                part = pa.record_batch(columns, pa.schema(fields, part.schema.metadata))
            added = added_columns(targets, slice(rows, rows + len(part)))
            for name, column in zip(added_names, added, strict=True):
                part = part.append_column(name, column)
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
