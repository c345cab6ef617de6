"""Rows from Parquet, if pyarrow is installed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

from sooner.errors import SoonerError
from sooner.formats.json_values import typed_array
from sooner.formats.kept import KeptColumns
from sooner.formats.selection import Array, Input, Rows, Selection


def parquet_batches(
    file: IO[bytes], rows: int, selection: Selection, unpacked_limit: int | None
) -> Iterator[tuple[Rows, float]]:
    with _opened(file, unpacked_limit) as source:
        import pyarrow

        schema, total = source.schema_arrow, source.metadata.num_rows
        index = (schema.pandas_metadata or {}).get("index_columns", ())
        fields = [field for field in schema if field.name not in index or field.name in selection.names]
        if not fields:
            raise SoonerError("the Parquet file has no rows", "bad_file")
        flat = not any(pyarrow.types.is_nested(field.type) for field in fields)
        keys = selection.keys_of([field.name for field in fields], flat=flat)
        wanted = None if selection.keep else list(keys.values())
        done = unpacked = 0
        for batch in source.iter_batches(min(rows, 1024), columns=wanted, use_threads=False):
            _check_size(unpacked := unpacked + batch.nbytes, unpacked_limit)
            columns = {name: _column(batch[key], selection.input_for(name), done, key) for name, key in keys.items()}
            if selection.keep:
                selection.note(schema.names, keys, partial(_cells, batch))
            done += len(batch)
            yield selection.join(columns), done / total


def parquet_records(
    file: IO[bytes], choose: Callable[[list[str]], list[int]], keep: KeptColumns | None, unpacked_limit: int | None
) -> list[dict[str, Any]]:
    """Each row's cells in the columns whose positions `choose` picks from their names; no rows if it picks none."""
    records: list[dict[str, Any]] = []
    with _opened(file, unpacked_limit) as source:
        names, unpacked = source.schema_arrow.names, 0
        if not (positions := choose(names)):
            return records
        chosen = [names[at] for at in positions]
        wanted = None if keep else list(dict.fromkeys(chosen))
        # In small batches, since a long text that the file holds once may stand in every row.
        for batch in source.iter_batches(16 if unpacked_limit else 1024, columns=wanted, use_threads=False):
            columns = [batch[name].to_pylist() for name in chosen]
            unpacked += sum(len(cell) for column in columns for cell in column if isinstance(cell, str | bytes | list))
            _check_size(unpacked, unpacked_limit)
            records += [dict(zip(chosen, row, strict=True)) for row in zip(*columns, strict=True)]
            if keep:
                keep.add(names, positions, partial(_cells_at, batch))
    return records


@contextmanager
def _opened(file: IO[bytes], unpacked_limit: int | None) -> Iterator[Any]:
    """A ParquetFile that has rows. pyarrow's errors in the block become ours."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        remedy = "run `pip install pyarrow`, or save the rows as CSV or .npy"
        raise SoonerError(f"this is a Parquet file, which takes pyarrow to read; {remedy}", "bad_file") from None
    try:
        source = parquet.ParquetFile(file)
        if not source.metadata.num_rows:
            raise SoonerError("the Parquet file has no rows", "bad_file")
        _check_size(_declared_bytes(source.metadata), unpacked_limit)
        yield source
    except SoonerError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        cause = " ".join(str(error).split())[:200]
        raise SoonerError(f"the Parquet file is damaged or cut short ({cause}); save it again", "bad_file") from None


def _declared_bytes(metadata: Any) -> int:
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    return sum(max(chunk.total_uncompressed_size, chunk.num_values) for chunk in chunks)


def _check_size(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise SoonerError(f"the Parquet file unpacks to over {limit:,} bytes, which is the limit", "too_large")


def _cells(batch: Any, key: str) -> list[Any]:
    """Dates and decimals become text, which every format of results can hold."""
    return [cell if isinstance(cell, int | float | list | None) else str(cell) for cell in batch[key].to_pylist()]


def _column(column: Any, wanted: Input, before: int, key: str) -> Array:
    array: Array = column.to_numpy(zero_copy_only=False)
    if array.dtype.kind in "biuf" and not column.null_count and not wanted.is_text:
        return array
    return typed_array(column.to_pylist(), wanted, before, key)


def _cells_at(batch: Any, position: int, name: str) -> list[Any]:
    return _cells(batch, name)
