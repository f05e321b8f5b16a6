"""Turns msgspec's complaint about a site file into the key, the value and what is allowed."""

import re
from difflib import get_close_matches
from typing import Any

from msgspec import ValidationError, inspect

COMPLAINT = re.compile(r"(?P<what>.*?)(?: - at `\$\.?(?P<path>[^`]*)`)?", re.DOTALL)
ABOUT_A_KEY = re.compile(r"Object (?P<fault>contains unknown|missing required) field `(?P<key>.*)`", re.DOTALL)
ABOUT_A_VALUE = ("Expected", "Invalid", "Number out of range")
# Read before the file is checked, so no section declares it.
RESOLVED_KEYS = {"tariff": ["urdb"]}
MAX_SHOWN = 60


def explain(error: ValidationError, settings: dict[str, Any], schema: type) -> str:
    complaint = COMPLAINT.fullmatch(str(error))
    assert complaint
    what, path = complaint["what"], complaint["path"] or ""
    root = inspect.type_info(schema)
    value, kind = _follow(path, settings, root)
    if about_key := ABOUT_A_KEY.fullmatch(what):
        key = about_key["key"]
        if about_key["fault"] == "missing required":
            return _missing(path, key, _member(kind, value, key))
        return _unknown(path, key, _section(kind, value), root)
    if what.startswith(ABOUT_A_VALUE):
        return f"{path} = {_shown(value)}: it must be {_allowed(kind)}{_hint(value, _choices(kind))}"
    return f"[{path}] {what}" if path else what


def _follow(path: str, value: Any, kind: inspect.Type) -> tuple[Any, inspect.Type]:
    for key in re.findall(r"[^.\[\]]+", path):
        kind, value = _member(kind, value, key), value[int(key) if isinstance(value, list) else key]
    return value, kind


def _options(kind: inspect.Type) -> list[inspect.Type]:
    if isinstance(kind, inspect.Metadata):
        return _options(kind.type)
    return list(kind.types) if isinstance(kind, inspect.UnionType) else [kind]


def _sections(kind: inspect.Type) -> list[inspect.StructType]:
    return [option for option in _options(kind) if isinstance(option, inspect.StructType)]


def _section(kind: inspect.Type, table: dict[str, Any]) -> inspect.StructType:
    sections = _sections(kind)
    return next((s for s in sections if s.tag_field and s.tag == table.get(s.tag_field)), sections[0])


def _member(kind: inspect.Type, value: Any, key: str) -> inspect.Type:
    if isinstance(value, list):
        return next(option.item_type for option in _options(kind) if isinstance(option, inspect.CollectionType))
    section = _section(kind, value)
    if key == section.tag_field:
        return inspect.LiteralType(tuple(str(option.tag) for option in _sections(kind)))
    return next(field.type for field in section.fields if field.encode_name == key)


def _missing(path: str, key: str, kind: inspect.Type) -> str:
    name = f"{path}.{key}".lstrip(".")
    if sections := _sections(kind):
        return f"[{name}] is missing: it needs {', '.join(f.encode_name for f in sections[0].fields if f.required)}"
    return f"{name} is missing: it must be {_allowed(kind)}"


def _unknown(path: str, key: str, section: inspect.StructType, root: inspect.Type) -> str:
    keys = [field.encode_name for field in section.fields] + RESOLVED_KEYS.get(path, [])
    start = f"unknown key {_shown(key)} {f'in [{path}]' if path else 'at the top'}"
    top = _sections(root)[0].fields
    if path and key in [field.encode_name for field in top]:
        return f"{start}: it belongs at the top, before the first [section]"
    for field in top:
        if any(key == inner.encode_name for table in _sections(field.type)[:1] for inner in table.fields):
            return f"{start}: it belongs in [{field.encode_name}]{_hint(key, keys)}"
    return start + (_hint(key, keys) or f": the keys there are {', '.join(keys)}")


def _hint(written: object, choices: list[str]) -> str:
    text = str(written).lower()[:MAX_SHOWN]
    begun = [choice for choice in choices if choice.startswith(f"{text}_")]
    return "".join(f'. Did you mean "{match}"?' for match in begun[:1] or get_close_matches(text, choices, 1))


def _choices(kind: inspect.Type) -> list[str]:
    literals = [option for option in _options(kind) if isinstance(option, inspect.LiteralType)]
    return [value for literal in literals for value in literal.values if isinstance(value, str)]


def _allowed(kind: inspect.Type) -> str:
    match kind:
        case inspect.Metadata():
            return str((kind.extra_json_schema or {}).get("description") or _allowed(kind.type))
        case inspect.UnionType():
            options = [_allowed(option) for option in kind.types if not isinstance(option, inspect.NoneType)]
            return " or ".join(dict.fromkeys(options))
        case inspect.LiteralType():
            return f"one of {', '.join(map(_shown, kind.values))}"
        case inspect.FloatType() | inspect.IntType():
            limits = {"above": kind.gt, "at least": kind.ge, "below": kind.lt, "at most": kind.le}
            words = " and ".join(f"{word} {limit:,.10g}" for word, limit in limits.items() if limit is not None)
            return f"{'a whole number' if isinstance(kind, inspect.IntType) else 'a number'}, {words}".rstrip(", ")
        case inspect.StrType():
            return "text in quotes" + (f", of 1 to {kind.max_length:,} characters" if kind.max_length else "")
        case inspect.BoolType():
            return "true or false"
        case inspect.DateType():
            return "a date, such as 2024-07-04"
        case inspect.CollectionType():
            count = f"of {kind.min_length or 0} to {kind.max_length:,} " if kind.max_length else "of "
            tables = _sections(kind.item_type)
            items = "tables, each under [[double brackets]]" if tables else f"items, each {_allowed(kind.item_type)}"
            return f"a list {count}{items}"
        case _:
            return "a table, under [brackets]"


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else f"a list of {len(value)}"
    text = f'"{repr(value)[1:-1]}"' if isinstance(value, str) else str(value).lower()
    return text if len(text) <= MAX_SHOWN else text[:MAX_SHOWN] + "..."
