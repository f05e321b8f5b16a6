"""Prices on disk: one small JSON file for each market, node and trading day."""

import re
import zlib
from datetime import date
from hashlib import sha256
from pathlib import Path
from uuid import uuid4

import msgspec

from connectors.oasis.markets import Market
from connectors.oasis.reply import Prices
from controller.errors import StateError

VERSION = 1


class Day(msgspec.Struct):
    prices: Prices
    ask_again_at: int | None
    """None once the day is whole and too old to be corrected."""


class _Entry(msgspec.Struct):
    version: int
    crc32: int = 0
    day: msgspec.Raw = msgspec.Raw()


class Cache:
    def __init__(self, folder: Path, node: str, market: Market) -> None:
        # The digest keeps apart names that differ only in what a file name cannot hold.
        name = f"{re.sub(r'[^A-Za-z0-9_-]', '_', node)[:60]}-{sha256(node.encode()).hexdigest()[:8]}"
        self._folder = folder / market.name / name

    def get(self, day: date) -> Day | None:
        """None also for a damaged entry, which is then fetched anew."""
        path = self._path(day)
        try:
            entry = msgspec.json.decode(path.read_bytes(), type=_Entry)
            if entry.version > VERSION:
                raise StateError(f"{path} was written by a newer tidewatt; upgrade, or set another TIDEWATT_CACHE_DIR")
            return msgspec.json.decode(entry.day, type=Day) if zlib.crc32(entry.day) == entry.crc32 else None
        except (OSError, ValueError, msgspec.DecodeError):
            return None

    def put(self, day: date, content: Day) -> None:
        encoded = msgspec.json.encode(content)
        self._folder.mkdir(parents=True, exist_ok=True)
        draft = self._folder / f".{uuid4().hex}"
        try:
            draft.write_bytes(msgspec.json.encode(_Entry(VERSION, zlib.crc32(encoded), msgspec.Raw(encoded))))
            draft.replace(self._path(day))
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, day: date) -> Path:
        return self._folder / f"{day}.json"
