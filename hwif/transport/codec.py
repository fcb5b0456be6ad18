"""Records to and from the wire, derived from their dataclass fields.

A record alone is a map of its fields. A batch is a map of columns, so that many blocks take few frames.
"""

import dataclasses
import functools
import typing
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hwif.arrays import Complex, Integer, Mask, Real
from hwif.transport.wire import MAX_BLOCKS, Message, WireError, Writer, mistyped, plain

PLAIN = Mapping[str, Any]


class Codec:
    """Writes and reads the values of one type. Reading raises nothing but `WireError`."""

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        raise NotImplementedError

    def read(self, data: Any, message: Message, where: str) -> Any:
        raise NotImplementedError

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        return [self.write(value, writer, where) for value in values]

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        return [self.read(item, message, where) for item in _list(data, count, where)]


class _Scalar(Codec):
    def __init__(self, kind: type, wanted: str, *also: type) -> None:
        self._kind, self._wanted, self._also = kind, wanted, also

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        if not isinstance(value, (self._kind, *self._also)):
            raise mistyped(where, self._wanted, value)
        return self._kind(value)

    def read(self, data: Any, message: Message, where: str) -> Any:
        if type(data) is self._kind:
            return data
        if type(data) is int and self._kind is float:
            return float(data)
        raise mistyped(where, self._wanted, data)

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        return (
            values if set(map(type, values)) == {self._kind} else super().write_column(values, writer, where)
        )

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        items = _list(data, count, where)
        return (
            items
            if set(map(type, items)) == {self._kind}
            else super().read_column(data, count, message, where)
        )


class _Choice(Codec):
    def __init__(self, choices: tuple[str, ...]) -> None:
        self._choices = choices

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return self._check(value, where)

    def read(self, data: Any, message: Message, where: str) -> Any:
        return self._check(data, where)

    def _check(self, value: object, where: str) -> str:
        if not isinstance(value, str) or value not in self._choices:
            raise mistyped(where, " or ".join(map(repr, self._choices)), value)
        return value


class _Plain(Codec):
    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return _map(plain(value, where), where)

    def read(self, data: Any, message: Message, where: str) -> Any:
        return plain(_map(data, where), where)


class _Array(Codec):
    def __init__(self, kinds: str, wanted: str, widest: type | None = None) -> None:
        self._kinds, self._wanted, self._widest = kinds, wanted, widest

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return writer.array(self._convert(value, where))

    def read(self, data: Any, message: Message, where: str) -> NDArray[Any]:
        array = message.array(data, where)
        if array.dtype.kind not in self._kinds:
            raise mistyped(where, self._wanted, array.dtype.name)
        return array

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        try:
            forms = {(value.dtype, value.shape) for value in values}
        except AttributeError:
            return self.write_column([self._convert(value, where) for value in values], writer, where)
        if len(forms) == 1 and values[0].dtype.kind in self._kinds:
            return writer.stack(values)
        return super().write_column(values, writer, where)

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        if type(data) is list:
            return super().read_column(data, count, message, where)
        array = self.read(data, message, where)
        if array.shape[:1] != (count,):
            raise WireError(f"{where} must have {count} rows, not the shape {array.shape}")
        return list(array) if array.ndim > 1 else [array[row, ...] for row in range(count)]

    def _convert(self, value: object, where: str) -> NDArray[Any]:
        try:
            array = np.asarray(value)
            if array.dtype.kind in self._kinds:
                return array
            if self._widest is not None:
                return array.astype(self._widest, casting="safe")
        except (TypeError, ValueError):
            pass
        raise mistyped(where, self._wanted, value)


class _Optional(Codec):
    def __init__(self, inner: Codec) -> None:
        self._inner = inner

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return None if value is None else self._inner.write(value, writer, where)

    def read(self, data: Any, message: Message, where: str) -> Any:
        return None if data is None else self._inner.read(data, message, where)

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        # Blocks often share one report: it is sent once, and shared again on arrival.
        distinct = {id(value): value for value in values if value is not None}
        if not distinct:
            return None
        rows = {key: row for row, key in enumerate(distinct)}
        return {
            "index": [rows.get(id(value)) for value in values],
            "values": self._inner.write_column(list(distinct.values()), writer, where),
        }

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        if data is None:
            return [None] * count
        index = _list(_map(data, where).get("index"), count, f"{where}.index")
        if not set(map(type, index)) <= {int, NoneType}:
            raise mistyped(f"{where}.index", "a list of integers and nils", index)
        rows = set(index) - {None}
        if rows != set(range(len(rows))):
            raise mistyped(f"{where}.index", "a list that uses every value, counting from 0", index)
        values = self._inner.read_column(data.get("values"), len(rows), message, where)
        return [None if row is None else values[row] for row in index]


class _Tuple(Codec):
    def __init__(self, inner: Codec) -> None:
        self._inner = inner

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        if not isinstance(value, tuple | list):
            raise mistyped(where, "a tuple", value)
        return [self._inner.write(item, writer, where) for item in value]

    def read(self, data: Any, message: Message, where: str) -> Any:
        if type(data) is not list:
            raise mistyped(where, "a list", data)
        return tuple(self._inner.read(item, message, where) for item in data)


class _Named(Codec):
    """A map from names to values. In a batch each name has a column, with gaps where a row lacks it."""

    MAX_NAMES = 256

    def __init__(self, inner: Codec) -> None:
        self._inner, self._column = inner, _Optional(inner)

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return {name: self._inner.write(value[name], writer, where) for name in self._names(value, where)}

    def read(self, data: Any, message: Message, where: str) -> Any:
        return {name: self._inner.read(data[name], message, where) for name in self._names(data, where)}

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        names: dict[str, Any] = {}
        for value in values:
            names.update(value)
        return {
            name: self._column.write_column([value.get(name) for value in values], writer, f"{where}.{name}")
            for name in self._names(names, where)
        }

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        rows: list[dict[str, Any]] = [{} for _ in range(count)]
        for name in self._names(data, where):
            column = self._column.read_column(data[name], count, message, f"{where}.{name[:40]}")
            for row, value in zip(rows, column, strict=True):
                if value is not None:
                    row[name] = value
        return rows

    def _names(self, value: object, where: str) -> list[str]:
        if not isinstance(value, Mapping) or len(value) > self.MAX_NAMES or set(map(type, value)) - {str}:
            raise mistyped(where, f"a map of up to {self.MAX_NAMES} names", value)
        return list(value)


class Record(Codec):
    """A dataclass. Unknown keys are ignored, and a field with a default may be left out."""

    def __init__(self, kind: type, **special: Codec) -> None:
        self._kind = kind
        self._fields = [
            (field, special.get(field.name) or codec(hint)) for field, hint in _hinted_fields(kind)
        ]

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        if not isinstance(value, self._kind):
            raise mistyped(where, f"a {self._kind.__name__}", value)
        return {
            field.name: inner.write(getattr(value, field.name), writer, f"{where}.{field.name}")
            for field, inner in self._fields
        }

    def read(self, data: Any, message: Message, where: str) -> Any:
        _map(data, where)
        return self._kind(
            *(
                inner.read(data[field.name], message, f"{where}.{field.name}")
                if field.name in data
                else _default(field, where)
                for field, inner in self._fields
            )
        )

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        return {
            name: inner.write_column([getattr(value, name) for value in values], writer, f"{where}.{name}")
            for field, inner in self._fields
            for name in (field.name,)
        }

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        _map(data, where)
        columns = [
            inner.read_column(data[field.name], count, message, f"{where}.{field.name}")
            if field.name in data
            else [_default(field, where)] * count
            for field, inner in self._fields
        ]
        return list(map(self._kind, *columns))

    def write_batch(self, values: Sequence[Any], writer: Writer, where: str) -> dict[str, Any]:
        return {"count": len(values), "columns": self.write_column(values, writer, where) if values else {}}

    def read_batch(self, data: Any, message: Message, where: str) -> list[Any]:
        count = _map(data, where).get("count")
        if type(count) is not int or not 0 <= count <= MAX_BLOCKS:
            raise mistyped(f"{where}.count", f"0 to {MAX_BLOCKS}", count)
        return self.read_column(data.get("columns"), count, message, where) if count else []


_LEAVES: dict[Any, Codec] = {
    bool: _Scalar(bool, "true or false", np.bool_, int),
    int: _Scalar(int, "an integer", np.integer),
    float: _Scalar(float, "a number", int, np.integer, np.floating),
    str: _Scalar(str, "text"),
    PLAIN: _Plain(),
    Complex: _Array("c", "a complex array", complex),
    Real: _Array("f", "a real array", float),
    Integer: _Array("iu", "an integer array"),
    Mask: _Array("b", "a boolean array"),
    NDArray[Any]: _Array("biufc", "a numeric array"),
}


@functools.cache
def codec(hint: Any) -> Codec:
    """The codec of a type. A type that has no exact one is a programming error."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint in _LEAVES:
        return _LEAVES[hint]
    if origin is Literal:
        return _Choice(arguments)
    if origin in (typing.Union, UnionType) and arguments[1:] == (NoneType,):
        return _Optional(codec(arguments[0]))
    if origin is tuple and arguments[1:] == (...,):
        return _Tuple(codec(arguments[0]))
    if origin is Mapping and arguments[0] is str:
        return _Named(codec(arguments[1]))
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return Record(hint)
    raise TypeError(f"The wire has no form for {hint}.")


def get(message: Message, key: str, hint: Any, default: Any = dataclasses.MISSING) -> Any:
    """The header's entry `key`, checked to be a `hint`."""
    if key in message.header:
        return codec(hint).read(message.header[key], message, key)
    if default is dataclasses.MISSING:
        raise WireError(f"{key} is missing")
    return default


@functools.cache
def _hinted_fields(kind: Any) -> list[tuple[dataclasses.Field[Any], Any]]:
    hints = typing.get_type_hints(kind)
    return [(field, hints[field.name]) for field in dataclasses.fields(kind)]


def _default(field: dataclasses.Field[Any], where: str) -> Any:
    if field.default is not dataclasses.MISSING:
        return field.default
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    raise WireError(f"{where}.{field.name} is missing")


def _map(data: object, where: str) -> dict[str, Any]:
    if type(data) is not dict:
        raise mistyped(where, "a map", data)
    return data


def _list(data: object, count: int, where: str) -> list[Any]:
    if type(data) is not list or len(data) != count:
        raise mistyped(where, f"a list of {count}", data)
    return data
