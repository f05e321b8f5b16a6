"""Bytes as text, however they were saved."""

import codecs
import unicodedata
from pathlib import Path

from controller.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, else the Windows code page. A byte that fits none becomes U+FFFD."""
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace").lstrip("\ufeff")
    head = data[:200]
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4 and 0 not in others:
            return data.decode(encoding, "replace")
    try:
        return data.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        # Byte by byte, since a file that was joined or edited can mix the two.
        return data.decode(errors="surrogateescape").translate(STRAY_BYTES).lstrip("\ufeff")


def read_text(path: Path, what: str, most_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what}: {error.strerror}") from error
    if len(data) > most_bytes:
        raise InputError(f"{path}: a {what} may hold at most {most_bytes:,} bytes")
    return decode(data)


def folded(label: str) -> str:
    """The same for spellings that differ only in letter case, spaces around them or Unicode form."""
    return unicodedata.normalize("NFKC", label).strip().casefold()


def quoted(text: str) -> str:
    """A user's text, safe to show in a message of one line."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: int) -> str:
    for size, unit in ((86400, "day"), (3600, "hour"), (60, "minute")):
        if seconds % size == 0:
            return counted(seconds // size, unit)
    return counted(seconds, "second")
