"""Messages name command-line flags. For a caller in Python, they are made to name keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from controller.errors import InputError

_FLAG = re.compile(
    r"(?<![\w'-])--(?:load-|day-ahead-)?(node|column|timezone|unit|stamps|date-order|duplicates|prices|day-ahead|load"
    r"|start|end)(?![\w-])(?: (start|end|first|last|\w+-first|\w+_per_\w+|\d{4}-\d\d-\d\d)\b)?"
)
_READER_KEYWORDS = re.compile(r"\b(node|column|timezone|unit|stamps|date_order|duplicates)=")


def in_keywords(text: str) -> str:
    """'pass --load-stamps end' becomes "pass stamps='end'"."""
    text = _FLAG.sub(lambda flag: f"{flag[1].replace('-', '_')}={repr(flag[2]) if flag[2] else '...'}", text)
    return text.replace("timezone=... or timezone=...", "timezone=...")


@contextmanager
def errors_in_keywords(reader: str = "") -> Iterator[None]:
    """`reader` is the function that takes the keywords, where the one that was called does not."""
    try:
        yield
    except InputError as error:
        text = in_keywords(str(error))
        if reader and _READER_KEYWORDS.search(text):
            text += f" (in tidewatt.{reader}, whose result you can pass here)"
        error.args = (text,)
        raise
