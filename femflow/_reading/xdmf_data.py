"""The arrays of XDMF's DataItems, which lie in the text, in HDF5 tables or in raw binary files."""

import math
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .raw import damaged, unsupported
from .references import beside
from .stream import numbers

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"native": "=", "little": "<", "big": ">"}


def _cuts(
    starts: Iterable[int], strides: Iterable[int], counts: Iterable[int]
) -> tuple[slice, ...]:
    return tuple(slice(a, a + step * n, step) for a, step, n in zip(starts, strides, counts))


def _shaped(values: Array, item: Element) -> Array:
    shape = _shape(item)
    if values.size != math.prod(shape):
        raise damaged(f"a header claims {math.prod(shape):,} entries, and it has {values.size:,}")
    return values.reshape(shape)


def _shape(item: Element) -> list[int]:
    return [int(size) for size in item.attrib["Dimensions"].split()]


def _setting(item: Element, key: str, known: Iterable[str], default: str) -> str:
    """Give the item's attribute ``key`` in lower case, and refuse one that is not ``known``."""
    value = item.get(key, default)
    if value.lower() not in known:
        raise unsupported(f"an XDMF DataItem with {key}={value[:40]!r}")
    return value.lower()


def _number_type(item: Element) -> str:
    key = "NumberType" if "NumberType" in item.attrib else "DataType"
    return _setting(item, key, _NUMBER_TYPES, "Float")


def _binary(item: Element, path: Path) -> Array:
    """Read raw numbers, which start ``Seek`` bytes into their file."""
    _setting(item, "Compression", ["raw"], "Raw")
    order, kind = _BYTE_ORDERS[_setting(item, "Endian", _BYTE_ORDERS, "Native")], _number_type(item)
    width = 1 if kind.endswith("char") else int(item.get("Precision", 4))
    file, start = beside((item.text or "").strip(), path), int(item.get("Seek", 0))
    count = math.prod(_shape(item))
    if start + count * width > file.stat().st_size:
        raise damaged(f"a header claims {count:,} entries, more than {file.name} holds")
    values = np.fromfile(file, f"{order}{_NUMBER_TYPES[kind]}{width}", count, offset=start)
    return _shaped(values, item)


def _table(item: Element, path: Path) -> Array:
    """Read ``file:table``, or OpenGeoSys' ``file:table|starts:strides:counts``."""
    import h5py

    place, _, selection = (item.text or "").strip().partition("|")
    file, _, name = place.rpartition(":")
    with h5py.File(beside(file.strip(), path.resolve(), path)) as tables:
        if (table := tables.get(name.strip())) is None:
            raise InputError(
                f"It refers to the table {name[:80]!r}, which {file[:80]} lacks. Save both again."
            )
        if not selection:
            return table[()]
        starts, strides, counts = (map(int, part.split()) for part in selection.split(":")[:3])
        return _shaped(table[_cuts(starts, strides, counts)[: table.ndim]], item)


def values_of(item: Element, path: Path) -> Array:
    """Give the array of a DataItem in the file at ``path``, in this machine's byte order."""
    if _setting(item, "ItemType", ["uniform", "hyperslab"], "Uniform") == "hyperslab":
        selection, whole = (values_of(part, path) for part in item.findall("DataItem"))
        return _shaped(whole[_cuts(*selection.astype(int).reshape(3, -1))[: whole.ndim]], item)
    form = _setting(item, "Format", ["xml", "binary", "hdf"], "XML")
    if form == "xml":
        values = _shaped(numbers((item.text or "").encode()), item)
        return values if _number_type(item) == "float" else values.astype(np.int64)
    values = _binary(item, path) if form == "binary" else _table(item, path)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
