"""Tables in Parquet, through pyarrow. Units are kept in each column's metadata."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from ..errors import require
from ..formats.model import Damaged
from .cells import as_text


def library() -> Any:
    """pyarrow.parquet, or an error that names the extra."""
    return require("pyarrow.parquet", "parquet", "A Parquet table")


def _units(schema: Any) -> dict[str, str]:
    """The units that the columns state, or that astropy states for them."""
    stated = {field.name: (field.metadata or {}).get(b"unit", b"").decode() for field in schema}
    if described := (schema.metadata or {}).get(b"table_meta_yaml"):
        from astropy.table.meta import get_header_from_yaml

        columns = get_header_from_yaml(described.decode().split("\n"))["datatype"]
        stated |= {column["name"]: column["unit"] for column in columns if "unit" in column}
    return stated


def _column(array: Any, unit: str) -> Any:
    from astropy.table import Column, MaskedColumn
    from pyarrow import types

    nulls = array.is_null().to_numpy(zero_copy_only=False)
    if types.is_boolean(array.type):
        values = array.fill_null(False).to_numpy(zero_copy_only=False)
    elif types.is_integer(array.type) or types.is_floating(array.type):
        values = array.fill_null(0).to_numpy(zero_copy_only=False)
    else:
        cells = ("" if cell is None else cell for cell in array.to_pylist())
        values = np.array([c.decode("utf-8", "replace") if isinstance(c, bytes) else str(c) for c in cells])
    return (
        MaskedColumn(values, mask=nulls, unit=unit or None)
        if nulls.any()
        else Column(values, unit=unit or None)
    )


def batches(stream: IO[bytes], size: int) -> Iterator[Any]:
    """astropy Tables of `size` rows."""
    from astropy.table import MaskedColumn, Table

    parquet = library()
    try:
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        units = _units(file.schema_arrow)
        for batch in file.iter_batches(size, use_threads=False):
            columns = {name: _column(batch[name], units.get(name, "")) for name in batch.schema.names}
            # astropy writes a masked column as its values and a column NAME.mask.
            for mask in [name for name in columns if re.sub(r"\.mask$", "", name) in set(columns) - {name}]:
                name = mask.removesuffix(".mask")
                columns[name] = MaskedColumn(columns[name], mask=columns.pop(mask))
            yield Table(columns, copy=False)
    except MemoryError:
        raise
    except Exception as error:  # pyarrow raises many kinds for a bad file
        raise Damaged(f"the Parquet table is cut short or damaged ({str(error)[:200]})") from error


def _array(column: Any) -> Any:
    import pyarrow

    if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iufb":
        values = np.asarray(column, column.dtype.newbyteorder("="))
        return pyarrow.array(values, mask=np.ma.getmaskarray(column))
    return pyarrow.array(as_text(column), pyarrow.string())


def write(tables: Iterable[Any], stream: IO[bytes]) -> None:
    """Write astropy Tables of the same columns as one table. Comments go in the metadata `comments`."""
    parquet = library()
    import pyarrow

    writer = None
    for table in tables:
        arrays = [_array(column) for column in table.itercols()]
        if writer is None:
            units = (getattr(column, "unit", None) for column in table.itercols())
            fields = [
                pyarrow.field(name, array.type, metadata={"unit": str(unit)} if unit else None)
                for name, array, unit in zip(table.colnames, arrays, units, strict=True)
            ]
            schema = pyarrow.schema(fields, {"comments": "\n".join(table.meta.get("comments", []))})
            writer = parquet.ParquetWriter(stream, schema)
        writer.write_table(pyarrow.Table.from_arrays(arrays, schema=writer.schema))
    if writer is not None:
        writer.close()
