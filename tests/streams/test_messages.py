import json
import re

import jsonschema
import pytest

from controller.errors import InputError
from streams.messages import MAX_BYTES, Telemetry, decode, encode
from streams.records import Record
from streams.schemas import schema_files
from streams.topics import Topic
from tests.support.needs import ROOT

SCHEMAS = ROOT / "docs" / "schemas"
EXAMPLES = re.findall(r"```json\n(.*?)```", (ROOT / "docs" / "messages.md").read_text(), re.DOTALL)
GOOD = {"site": "sjc-1", "time": "2024-06-03T07:00:00Z", "load": 2000}


def valid(document):
    schema = json.loads((SCHEMAS / f"{document.get('type', 'telemetry')}.json").read_text())
    return jsonschema.Draft202012Validator(schema).is_valid(document)


def test_the_published_schemas_are_those_of_the_types():
    assert {path.name: path.read_bytes() for path in SCHEMAS.iterdir()} == schema_files()


@pytest.mark.parametrize("text", EXAMPLES)
def test_each_example_in_the_docs_fits_its_schema_and_is_read(text):
    document = json.loads(text)
    message = decode(text.encode(), Topic.INPUTS if "type" in document else Topic.TELEMETRY)
    assert valid(document)
    assert valid(json.loads(encode(message)))


@pytest.mark.parametrize(
    "change", [{"lod": 1}, {"load": "2000"}, {"site": "a b"}, {"version": 2}, {"on_mains": 1}, {"time": 1717398000}]
)
def test_the_telemetry_schema_refuses_what_the_reader_refuses(change):
    assert valid(GOOD)
    assert not valid(GOOD | change)
    with pytest.raises(InputError):
        decode(json.dumps(GOOD | change).encode(), Topic.TELEMETRY)


def test_a_byte_order_mark_and_an_offset_are_read():
    text = json.dumps(GOOD | {"time": "2024-06-03T00:00:00.5-07:00"})
    assert decode(text.encode("utf-8-sig"), Topic.TELEMETRY).time.timestamp() == 1717398000.5


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "malformed"),
        (b'{"type":"pause","site":"a","note":"\xff"}', "malformed"),
        (b'{"type":"tick","site":"a","time":"2024-06-03T07:00:00"}', "timezone"),
        (b'{"type":"prices","site":"a","real_time":[["2024-06-03T07:00:00Z",NaN]]}', "malformed"),
        (b'{"type":"new-kind","version":2}', "version 2"),
        (b'{"x":' + b"[" * 100_000, "malformed"),
        (b" " * (MAX_BYTES + 1), "larger"),
    ],
    ids=range(7),
)
def test_bad_bytes_give_one_clear_error(data, words):
    with pytest.raises(InputError, match=words):
        decode(data, Topic.INPUTS)


def test_any_record_makes_a_dead_letter_that_fits_in_a_message():
    record = Record(Topic.TELEMETRY, "\0" * 5000, b"\0" * MAX_BYTES, 0, 7, 0.0)
    with pytest.raises(InputError) as refusal:
        record.read(Telemetry)
    assert decode(encode(record.dead_letter(refusal.value)), Topic.DEAD_LETTERS).offset == 7
