"""Open a file, unpack it and tell its format by its content, never by its name."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Protocol

from connectors.files.delimited import delimited_table
from connectors.files.limits import MAX_ARCHIVE_DEPTH, MAX_ARCHIVE_MEMBERS, MAX_BYTES, MEGABYTE
from connectors.files.table import NothingHereError, Table
from connectors.files.text import decode, quoted
from controller.errors import InputError

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, UnicodeDecodeError)
SIZE_LIMIT = f"the size limit of {MAX_BYTES // MEGABYTE} MB"

Found = Table | NothingHereError
"""A sheet or member with no table is passed on as its error, which counts only if the whole file has none."""


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def tables_at(path: Path) -> Iterator[Found]:
    try:
        with path.open("rb") as file:
            data = b"" if (large := path.stat().st_size > MAX_BYTES) else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error
    if large or len(data) > MAX_BYTES:
        raise InputError(f"{path} is over {SIZE_LIMIT}; split it, or export fewer nodes")
    return tables_in(str(path), data)


def tables_in(source: str, data: bytes) -> Iterator[Found]:
    return _Unpacker(source).tables(source, data, 0)


class _Unpacker:
    """Counts what one file unpacks to, through all its layers."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._bytes_left = MAX_BYTES
        self._members_left = MAX_ARCHIVE_MEMBERS

    def tables(self, source: str, data: bytes, depth: int) -> Iterator[Found]:
        if depth > MAX_ARCHIVE_DEPTH:
            raise InputError(f"{self._source} has archives nested deeper than the limit of {MAX_ARCHIVE_DEPTH}")
        try:
            if stream := _decompressor(data):
                yield from self.tables(source, self._read(stream), depth + 1)
            elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                yield from self._members(source, data, depth)
            elif data.startswith(OLD_EXCEL):
                from connectors.files.sheets import sheet_tables

                yield from sheet_tables(source, data)
            else:
                yield _text_table(source, data)
        except NothingHereError as nothing:
            yield nothing
        except DAMAGE as error:
            raise InputError(f"{source} is damaged, cut short or locked, and cannot be unpacked") from error

    def _members(self, source: str, data: bytes, depth: int) -> Iterator[Found]:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [member for member in archive.infolist() if not member.is_dir() and not _is_hidden(member.filename)]
        self._members_left -= len(members)
        if self._members_left < 0:
            raise InputError(f"{self._source} holds more than the limit of {MAX_ARCHIVE_MEMBERS:,} files")
        self._check_room(sum(member.file_size for member in members))
        if not members:
            raise NothingHereError(f"{source} is an empty archive")
        if "xl/workbook.xml" in archive.namelist():
            from connectors.files.sheets import check_extent, sheet_tables

            for member in members:
                check_extent(source, self._read(archive.open(member)))
            yield from sheet_tables(source, data)
        elif {"mimetype", "[Content_Types].xml"} & set(archive.namelist()):
            raise NothingHereError(f"{source} is a kind of document that is not read; save it as xlsx or CSV")
        else:
            for member in members:
                inner = f"{source}, member {quoted(member.filename)}" if len(members) > 1 else source
                yield from self.tables(inner, self._read(archive.open(member)), depth + 1)

    def _read(self, stream: Readable) -> bytes:
        pieces = []
        while piece := stream.read(4 * MEGABYTE):
            self._check_room(len(piece))
            self._bytes_left -= len(piece)
            pieces.append(piece)
        return b"".join(pieces)

    def _check_room(self, size: int) -> None:
        if size > self._bytes_left:
            raise InputError(f"{self._source} unpacks to more than {SIZE_LIMIT}; split it, or export fewer nodes")


def _decompressor(data: bytes) -> Readable | None:
    if data.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(data))
    if data.startswith(b"BZh"):
        return bz2.open(io.BytesIO(data))
    return lzma.open(io.BytesIO(data)) if data.startswith(b"\xfd7zXZ") else None


def _is_hidden(name: str) -> bool:
    return name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith(".")


def _text_table(source: str, data: bytes) -> Table:
    head = decode(data[:2000]).lstrip().lower()
    if "\0" in head or head.startswith(("%pdf", "par1")):
        raise NothingHereError(f"{source} is not text, xlsx, zip or gzip; save it as CSV")
    if head.startswith(("<html", "<!doctype html")):
        advice = (
            "OASIS refused the download as too soon after the last" if "acceptable use" in head else "save it as CSV"
        )
        raise NothingHereError(f"{source} is a web page (HTML), not data; {advice}")
    if head.startswith(("{", "[{", "[\n", "[\r")):
        raise NothingHereError(f"{source} is JSON, which is not read; save it as CSV")
    if head.startswith("<"):
        from connectors.files.markup import xml_table

        return xml_table(source, decode(data).lstrip())
    return delimited_table(source, decode(data))
