"""JSON Schemas of the public messages. `python -m streams.schemas docs/schemas` writes them anew."""

import sys
from pathlib import Path
from typing import Any

from msgspec import json

from streams.messages import (
    Achieved,
    DeadLetter,
    Dispatch,
    Message,
    Pause,
    Prices,
    Result,
    Resume,
    Telemetry,
    Tick,
)

PUBLIC = (Telemetry, Prices, Tick, Pause, Resume, Dispatch, Achieved, Result, DeadLetter)


def schema(kind: type[Message]) -> dict[str, Any]:
    found = json.schema(kind)
    if kind is Telemetry:
        found["$defs"]["Telemetry"]["required"].remove("type")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **found}


def schema_files() -> dict[str, bytes]:
    # JSON Schema's regular expressions are JavaScript's, which spell the end of the text differently.
    return {
        f"{kind.__struct_config__.tag}.json": json.format(json.encode(schema(kind))).replace(rb"\\Z", b"$") + b"\n"
        for kind in PUBLIC
    }


if __name__ == "__main__":
    for name, text in schema_files().items():
        Path(sys.argv[1], name).write_bytes(text)
