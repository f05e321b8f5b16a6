"""The public messages: JSON with a type, a version and a site. Times are ISO text with a zone."""

from codecs import BOM_UTF8
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated, ClassVar, Literal

from msgspec import DecodeError, Meta, Struct, json

from connectors.equipment.command import Command, Outcome
from connectors.equipment.reading import Reading
from controller.errors import InputError
from controller.modes import Mode
from controller.settings import Signed
from controller.site import Name
from controller.slot import Price, Slot
from controller.snapshot import plain_number
from streams.topics import Topic

VERSION = 1
MAX_BYTES = 1_000_000
MAX_PRICES = 20_000

Time = Annotated[datetime, Meta(tz=True)]
Points = Annotated[tuple[tuple[Time, Signed], ...], Meta(max_length=MAX_PRICES)]
Text = Annotated[str, Meta(max_length=1000)]
Basis = Literal["modelled", "partly modelled", "measured"]


def at(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def seconds(time: datetime) -> int:
    return int(time.timestamp())


class Message(Struct, frozen=True, kw_only=True, gc=False):
    topics: ClassVar[tuple[Topic, ...]] = (Topic.INPUTS,)

    version: Literal[1] = 1
    site: Name


class Prices(Message, frozen=True, kw_only=True, tag="prices"):
    """Prices as [start, $/MWh]: real-time ones for each slot, day-ahead ones for each hour. Repeats do no harm."""

    time: Time
    """When they became known."""
    real_time: Points = ()
    day_ahead: Points = ()


def price_points(prices: Iterable[Price]) -> Points:
    return tuple((at(price.start), price.usd_per_mwh) for price in prices)


class Telemetry(Message, frozen=True, kw_only=True, tag="telemetry", forbid_unknown_fields=True):
    """One reading from an outside producer, in the units and signs that the site file's [telemetry] names."""

    topics = (Topic.TELEMETRY,)

    time: Annotated[datetime, Meta(tz=True, description="When it was measured, with Z or an offset.")]
    load: Annotated[float | None, Meta(description="The site's power, or the grid meter's.")] = None
    battery: Annotated[float | None, Meta(description="The battery's power.")] = None
    charge: Annotated[float | None, Meta(description="The battery's state of charge.")] = None
    on_mains: bool | None = None
    alarm: Annotated[str, Meta(max_length=200, description="Any text here releases the battery.")] = ""
    work: Annotated[float | None, Meta(description="The part of the load that deferrable work draws now.")] = None
    deferrable: Annotated[float | None, Meta(description="The rate at which such work arrives, as a power.")] = None
    backlog_kwh: Annotated[float | None, Meta(description="The work that waits.")] = None


class Measured(Message, frozen=True, kw_only=True, tag="reading"):
    """Telemetry once its units, signs and plausibility are checked. Outside producers write `Telemetry` instead."""

    reading: Reading


class Tick(Message, frozen=True, kw_only=True, tag="tick"):
    """The clock. Nothing else moves a site's time forward."""

    time: Time


class Pause(Message, frozen=True, kw_only=True, tag="pause"):
    """Release the site's equipment until it is resumed."""

    topics = (Topic.OPERATOR, Topic.INPUTS)

    time: Time
    note: Text = ""


class Resume(Message, frozen=True, kw_only=True, tag="resume"):
    """End a pause."""

    topics = (Topic.OPERATOR, Topic.INPUTS)

    time: Time


class ReplayStart(Message, frozen=True, kw_only=True, tag="replay-start"):
    """What a replay was started with, so that its name is not resumed with anything else."""

    topics = (Topic.OPERATOR,)

    first_start: Time
    fingerprint: str


class ReplayEnd(Message, frozen=True, kw_only=True, tag="replay-end"):
    """No slot follows: settle every result, with the prices that a lag delayed past the end."""

    real_time: Points = ()


class MergedSlot(Message, frozen=True, kw_only=True, tag="slot"):
    """From the merge to control, and for no one else. Its times are UTC seconds."""

    topics = (Topic.SLOTS,)

    slot: Slot
    late: tuple[Price, ...] = ()
    """Prices older than one already passed on. They only settle results."""


class SlotsEnd(ReplayEnd, frozen=True, kw_only=True, tag="slots-end"):
    """A replay's end, as the merge passes it on."""

    topics = (Topic.SLOTS,)


class Dispatch(Message, frozen=True, kw_only=True, tag="command"):
    """What the equipment is to do for one slot. The same id always carries the same command."""

    topics = (Topic.DISPATCH,)

    id: str
    start: Time
    expires: Time
    mode: Mode
    battery_kw: float
    work_kw: float | None
    reason: str
    price_usd_per_mwh: float | None
    stored_kwh: float
    reserve_kwh: float
    guarded: bool
    replay: str | None

    def command(self) -> Command:
        """As actuators take it."""
        start, expires = seconds(self.start), seconds(self.expires)
        return Command(self.site, start, expires, self.mode, self.battery_kw, self.work_kw, self.reason, self.replay)


class Achieved(Message, frozen=True, kw_only=True, tag="achieved"):
    """What an actuator made of a command."""

    topics = (Topic.ACHIEVED,)

    id: str
    time: Time
    asked_kw: float
    outcome: Outcome


class Result(Message, frozen=True, kw_only=True, tag="result"):
    """One slot, once its own price is known or given up on. Powers are means, and levels are at the slot's end."""

    topics = (Topic.RESULTS,)

    start: Time
    mode: Mode
    price_usd_per_mwh: float | None
    demand_kw: float
    served_kw: float
    grid_kw: float
    charge_kw: float
    discharge_kw: float
    stored_kwh: float
    reserve_kwh: float
    capacity_kwh: float
    backlog_kwh: float
    work_kw: float
    missed_kwh: float
    guarded: bool
    reason: str
    savings_usd: float
    month_savings_usd: float
    month_peak_kw: float
    basis: Literal["modelled", "measured"]
    month_basis: Basis
    replay: str | None


class DeadLetter(Message, frozen=True, kw_only=True, tag="dead-letter"):
    """A message that could not be used, and where it stands."""

    topics = (Topic.DEAD_LETTERS,)

    site: str
    """The message's key, whatever it was."""
    topic: str
    partition: int
    offset: int
    why: str
    stopped: bool
    """The message is sound, but its site cannot run, and needs an operator."""
    value: str


class _Versioned(Struct):
    version: int = VERSION


_Any = (
    Prices | Telemetry | Measured | Tick | Pause | Resume | ReplayStart | ReplayEnd
    | MergedSlot | SlotsEnd | Dispatch | Achieved | Result | DeadLetter
)  # fmt: skip
_ANY_DECODER, _TELEMETRY_DECODER = json.Decoder(_Any), json.Decoder(Telemetry)
encode = json.Encoder(enc_hook=plain_number).encode


def decode(data: bytes, topic: Topic) -> Message:
    """Telemetry needs no `type`, since its topic holds nothing else."""
    if len(data) > MAX_BYTES:
        raise InputError(f"the message is larger than {MAX_BYTES:,} bytes")
    try:
        decoder = _TELEMETRY_DECODER if topic is Topic.TELEMETRY else _ANY_DECODER
        message: Message = decoder.decode(data.removeprefix(BOM_UTF8))
    except (DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(_newer(data) or f"the message is malformed: {error}") from None
    return message


def _newer(data: bytes) -> str:
    try:
        version = json.decode(data, type=_Versioned).version
    except (DecodeError, UnicodeDecodeError, RecursionError):
        return ""
    return f"the message has version {version}, and this release reads {VERSION}: upgrade" if version > VERSION else ""
