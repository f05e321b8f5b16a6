"""Secrets come from the environment, or from a file that the environment names. They are never logged."""

import os
from pathlib import Path

from controller.errors import InputError

MAX_BYTES = 65536


def secret(name: str) -> str | None:
    """The value of NAME, or the text of the file that NAME_FILE names. An empty variable counts as unset."""
    value, path = os.environ.get(name), os.environ.get(f"{name}_FILE")
    if value and path:
        raise InputError(f"both {name} and {name}_FILE are set: keep one")
    if not path:
        return value or None
    # The path is left out of each message, in case it is the secret itself, put in the wrong variable.
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"the file that {name}_FILE names cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the file that {name}_FILE names is larger than {MAX_BYTES:,} bytes")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError(f"the file that {name}_FILE names is not text") from None
    if not text:
        raise InputError(f"the file that {name}_FILE names is empty")
    return text
