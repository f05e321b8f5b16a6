"""The site of the field cases, and made-up histories for it."""

from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from controller.history import History
from controller.site import Site
from tidewatt.analysis.backtest import decide as decide

FIELD_SITE = {
    "name": "sjc-1",
    "timezone": "America/Los_Angeles",
    "grid": {"limit_kw": 4000},
    "load": {"typical_kw": 2000, "max_kw": 3000},
    "battery": {
        "capacity_kwh": 1100,
        "reserve_kwh": 100,
        "initial_kwh": 100,
        "charge_kw": 1000,
        "discharge_kw": 1000,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
        "wear_usd_per_mwh": 10,
    },
}


def settings(**changes):
    """The field site with some keys changed. A section set to None is left out."""
    merged = FIELD_SITE | {
        key: FIELD_SITE.get(key, {}) | value if isinstance(value, dict) else value for key, value in changes.items()
    }
    return {key: value for key, value in merged.items() if value is not None}


def make_site(**changes):
    return msgspec.convert(settings(**changes), Site)


def write_site(path, **changes):
    path.write_bytes(msgspec.toml.encode(settings(**changes)))
    return path


def local(text):
    """UTC seconds of a Los Angeles clock time, such as '2024-03-10 16:00'."""
    return int(datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("America/Los_Angeles")).timestamp())


def make_history(prices, load_kw=2000.0, first="2024-06-03", slot_seconds=300, **more):
    prices = np.asarray(prices, float)
    starts = local(first) + slot_seconds * np.arange(len(prices))
    return History(starts, prices, np.broadcast_to(np.asarray(load_kw, float), prices.shape).copy(), **more)
