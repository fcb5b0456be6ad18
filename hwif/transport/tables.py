"""Blocks name their beam table by a key, so that a table crosses the wire at most once."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from hwif.records import Beams, Block, Truth
from hwif.transport.codec import Codec, Record, codec
from hwif.transport.wire import Message, Writer, mistyped

REMEMBERED = 16
TRUTH = Record(Truth)


class SentTables(Codec):
    """The server's side: gives each table a key that is never used for another."""

    def __init__(self) -> None:
        self._recent: dict[int, Beams] = {}
        self._keys = itertools.count(1)
        self._blocks = Record(Block, beams=self)
        self._have: Collection[int] = ()

    def key(self, beams: Beams) -> int:
        key = next((key for key, known in reversed(self._recent.items()) if _same(known, beams)), None)
        key = key or next(self._keys)
        _remember(self._recent, key, beams)
        return key

    def write_blocks(self, blocks: Sequence[Block], have: Collection[int], writer: Writer) -> dict[str, Any]:
        self._have = have
        return self._blocks.write_batch(blocks, writer, "blocks")

    def write_column(self, values: Sequence[Any], writer: Writer, where: str) -> Any:
        keys: dict[int, int] = {}
        tables: dict[int, Any] = {}
        for identity, beams in {id(beams): beams for beams in values if beams is not None}.items():
            key = keys[identity] = self.key(beams)
            if key not in self._have and key not in tables:
                tables[key] = {"key": key, **codec(Beams).write(beams, writer, where)}
        return {"keys": [keys.get(id(beams)) for beams in values], "tables": list(tables.values())}


class KnownTables(Codec):
    """The client's side: the tables that it has, on one connection."""

    def __init__(self) -> None:
        self._recent: dict[int, Beams] = {}
        self._blocks = Record(Block, beams=self)

    @property
    def keys(self) -> tuple[int, ...]:
        return tuple(self._recent)

    def add(self, key: int, beams: Beams) -> None:
        _remember(self._recent, key, self._recent.get(key, beams))

    def read_blocks(self, message: Message) -> list[Block]:
        return self._blocks.read_batch(message.header.get("blocks"), message, "blocks")

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        if type(data) is not dict or type(data.get("tables")) is not list:
            raise mistyped(where, "a map with 'keys' and 'tables'", data)
        known = dict(self._recent)
        for table in data["tables"]:
            beams = codec(Beams).read(table, message, where)
            known.setdefault(codec(int).read(table.get("key"), message, f"{where}.key"), beams)
        keys = data.get("keys")
        if type(keys) is not list or len(keys) != count or not set(map(type, keys)) <= {int, type(None)}:
            raise mistyped(f"{where}.keys", f"a list of {count} integers and nils", keys)
        for key in dict.fromkeys(keys):
            if key is not None:
                if key not in known:
                    raise mistyped(f"{where}.keys", "keys of tables that were sent", key)
                _remember(self._recent, key, known[key])
        return list(map(known.get, keys))


def _same(one: Beams, other: Beams) -> bool:
    # The id alone would do by the contract, but a script that leaves it at 0 must not get stale tables.
    return one is other or (
        one.id == other.id
        and all(
            np.array_equal(getattr(one, field.name), getattr(other, field.name)) for field in fields(Beams)
        )
    )


def _remember(recent: dict[int, Beams], key: int, beams: Beams) -> None:
    recent.pop(key, None)
    recent[key] = beams
    if len(recent) > REMEMBERED:
        del recent[next(iter(recent))]
