"""Parquet as tables, if pyarrow is installed."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from sooner.errors import SoonerError
from sooner.formats.table import Table


def parquet_tables(file: IO[bytes], rows: int, unpacked_limit: int | None) -> Iterator[Table]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        remedy = "run `pip install pyarrow`, or save the rows as CSV or .npy"
        raise SoonerError(f"this is a Parquet file, which takes pyarrow to read; {remedy}", "bad_file") from None

    def check_size(size: int) -> None:
        if unpacked_limit is not None and size > unpacked_limit:
            raise SoonerError(f"the Parquet file unpacks to over {unpacked_limit:,} bytes, the limit", "too_large")

    try:
        metadata = parquet.read_metadata(file)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        check_size(sum(max(chunk.total_uncompressed_size, chunk.num_values) for chunk in chunks))
        # A long text that the file holds once may stand in every row. It stays a reference until it has been counted;
        # pyarrow cannot do that for texts that are stored as differences, so those come a few at a time.
        strings = [chunk for chunk in chunks if unpacked_limit and chunk.physical_type == "BYTE_ARRAY"]
        deltas = {chunk.path_in_schema for chunk in strings if "DELTA" in str(chunk.encodings)}
        source = parquet.ParquetFile(file, read_dictionary={chunk.path_in_schema for chunk in strings} - deltas)
        schema = source.schema_arrow
        labels = (schema.pandas_metadata or {}).get("index_columns", ())
        index = [at for at, name in enumerate(schema.names) if name in labels]
        is_flat = not any(pyarrow.types.is_nested(field.type) for field in schema)
        before = unpacked = 0
        for batch in source.iter_batches(min(rows, 16 if deltas else 1024), use_threads=False):
            check_size(unpacked := unpacked + sum(map(_unpacked_bytes, batch.columns)))
            share = (before + len(batch)) / metadata.num_rows
            yield Table(schema.names, partial(_column, batch), before, is_flat, index=index, share=share)
            before += len(batch)
    except SoonerError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        cause = " ".join(str(error).split())[:200]
        raise SoonerError(f"the Parquet file is damaged or cut short ({cause}); save it again", "bad_file") from None
    if not before:
        raise SoonerError("the Parquet file has no rows", "bad_file")


def _unpacked_bytes(column: Any) -> int:
    from pyarrow import compute, types

    if types.is_dictionary(column.type):
        return int(compute.binary_length(column.dictionary).take(column.indices).sum().as_py() or 0)
    if types.is_struct(column.type):
        return sum(map(_unpacked_bytes, column.flatten()))
    return _unpacked_bytes(column.values) if types.is_nested(column.type) else int(column.nbytes)


def _column(batch: Any, at: int) -> Any:
    """Dates and decimals become text, which every format of results can hold."""
    from pyarrow import types

    column = batch.column(at)
    if (types.is_integer(column.type) or types.is_floating(column.type)) and not column.null_count:
        return column.to_numpy()
    try:
        cells = column.to_pylist()
    except (ValueError, OverflowError) as error:
        raise SoonerError(f"cannot read the column {batch.schema.names[at]!r}: {error}", "bad_file") from None
    return [cell if isinstance(cell, int | float | bytes | list | dict | None) else str(cell) for cell in cells]
