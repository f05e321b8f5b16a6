"""Made-up prices, and ways to write them as other people's tools do."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.errors import InputError
from controller.series import Series

LA = "America/Los_Angeles"
CLEAN_HEADER = "interval_start_utc,price_usd_per_mwh"
SPRING, AUTUMN, SUMMER = "2024-03-10", "2024-11-03", "2024-07-20"


def days_around(day, step=3600, zone=LA):
    """The local day before, the day and the day after, with values that all differ and are exact in binary."""
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    starts = np.arange(*(int((midnight + timedelta(days=shift)).timestamp()) for shift in (-1, 2)), step)
    return Series(starts, 20 + np.arange(len(starts)) * 389 % 1009 / 4, step)


def rows(series, zone=LA):
    """Local start, local end and value of each interval."""
    return [
        (*(datetime.fromtimestamp(t, ZoneInfo(zone)) for t in (start, start + series.step_seconds)), value)
        for start, value in zip(series.starts.tolist(), series.values.tolist(), strict=True)
    ]


def utc(moment):
    return moment.astimezone(UTC)


def export(series, header, row, zone=LA):
    return "\n".join([header, *(row(*each) for each in rows(series, zone))]) + "\n"


def clean(series, header=CLEAN_HEADER):
    return export(series, header, lambda start, _, value: f"{utc(start):%Y-%m-%dT%H:%M:%SZ},{value!r}")


def saved(folder, content, name="data.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_same(found, expected):
    assert found.step_seconds == expected.step_seconds
    assert found.starts.tolist() == expected.starts.tolist()
    assert found.values.tolist() == expected.values.tolist()


def refusal(read, *arguments, **options):
    with pytest.raises(InputError) as error:
        read(*arguments, **options)
    assert "\n" not in str(error.value)
    return str(error.value)
