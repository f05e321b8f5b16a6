"""The one table of modes: what the battery and deferrable work may do in each."""

from enum import StrEnum
from typing import Literal, NamedTuple


class Mode(StrEnum):
    NORMAL = "normal"
    NO_PRICE = "no-price"
    REFILL = "refill"
    SUSPECT = "suspect"
    STALE = "stale"
    PAUSED = "paused"
    ALARM = "alarm"
    OUTAGE = "outage"


class Rule(NamedTuple):
    cause: str
    battery: Literal["policy", "limits only", "refill", "released"]
    work: Literal["policy", "no new deferral", "no catch-up"]


RULES = {
    Mode.NORMAL: Rule("all inputs are fresh", "policy", "policy"),
    Mode.NO_PRICE: Rule("no fresh price", "limits only", "no new deferral"),
    Mode.REFILL: Rule("the battery is below its outage reserve", "refill", "no new deferral"),
    Mode.SUSPECT: Rule("the charge reading is not believable", "released", "no new deferral"),
    Mode.STALE: Rule("telemetry is stale, missing or refused", "released", "no new deferral"),
    Mode.PAUSED: Rule("an operator paused the site", "released", "no new deferral"),
    Mode.ALARM: Rule("the equipment reports an alarm", "released", "no new deferral"),
    Mode.OUTAGE: Rule("the grid is down", "released", "no catch-up"),
}
