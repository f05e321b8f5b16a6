"""The site: its market, limits, battery, deferrable work and choice of policy."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta

from controller.settings import Fraction, NonNegative, Positive, Section, Signed
from controller.tariff import Tariff
from controller.unit_cost import Surcharge

Settlement = Literal["5min", "15min", "hourly", "day-ahead", "tariff"]
Efficiency = Annotated[float, Meta(gt=0, le=1)]
# A name becomes a Kafka key, an InfluxDB tag and part of a command's id.
Name = Annotated[
    str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}\Z", description="1 to 64 letters, digits, '-' or '_'")
]


def _at_most(section: Section, key: str, limit_key: str) -> None:
    value, limit = getattr(section, key), getattr(section, limit_key)
    if value is not None and limit is not None and value > limit:
        raise ValueError(f"{key} = {value:g} must be at most {limit_key} = {limit:g}")


class Market(Section, frozen=True):
    node: Annotated[str, Meta(min_length=1, max_length=100)] | None = None
    settlement: Settlement = "5min"
    price_lag_slots: Annotated[int, Meta(ge=0, le=24)] | None = None
    adder_usd_per_mwh: Signed = 0.0
    surcharge: Surcharge | None = None


class Grid(Section, frozen=True):
    limit_kw: Positive


class Load(Section, frozen=True):
    typical_kw: NonNegative | None = None
    max_kw: Positive | None = None
    max_urgent_kw: NonNegative | None = None

    def __post_init__(self) -> None:
        _at_most(self, "typical_kw", "max_kw")
        _at_most(self, "max_urgent_kw", "max_kw")


class Battery(Section, frozen=True):
    capacity_kwh: NonNegative
    reserve_kwh: NonNegative
    charge_kw: NonNegative
    discharge_kw: NonNegative
    initial_kwh: NonNegative | None = None
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    wear_usd_per_mwh: NonNegative = 0.0
    charge_cost_usd: NonNegative = 0.0
    discharge_cost_usd: NonNegative = 0.0
    refill_kw: Positive | None = None

    def __post_init__(self) -> None:
        _at_most(self, "reserve_kwh", "capacity_kwh")
        _at_most(self, "initial_kwh", "capacity_kwh")
        _at_most(self, "refill_kw", "charge_kw")

    @property
    def usable_kwh(self) -> float:
        return self.capacity_kwh - self.reserve_kwh

    @property
    def start_kwh(self) -> float:
        return self.reserve_kwh if self.initial_kwh is None else self.initial_kwh


NO_BATTERY = Battery(capacity_kwh=0.0, reserve_kwh=0.0, charge_kw=0.0, discharge_kw=0.0)


class Deferral(Section, frozen=True):
    deadline_hours: Annotated[float, Meta(gt=0, le=168)]
    share: Fraction = 0.0


class PolicyChoice(Section, frozen=True):
    name: str = "adaptive"
    price_floor_usd_per_mwh: Signed | None = None
    price_ceiling_usd_per_mwh: Signed | None = None

    def __post_init__(self) -> None:
        floor, ceiling = self.price_floor_usd_per_mwh, self.price_ceiling_usd_per_mwh
        if floor is not None and ceiling is not None and floor >= ceiling:
            raise ValueError(
                f"price_floor_usd_per_mwh = {floor:g} must be below price_ceiling_usd_per_mwh = {ceiling:g}"
            )


class Site(Section, frozen=True):
    name: Name
    grid: Grid
    timezone: str = "America/Los_Angeles"
    slot_minutes: Literal[1, 5, 15, 30, 60] = 5
    market: Market = Market()
    load: Load = Load()
    battery: Battery = NO_BATTERY
    deferral: Deferral | None = None
    policy: PolicyChoice = PolicyChoice()
    tariff: Tariff = Tariff()

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f"timezone = {self.timezone!r} must be an IANA name, such as 'America/Los_Angeles'"
            ) from None
        if self.market.settlement == "tariff":
            self.tariff.check_prices_all_hours()
        if self.deferral and not self.deadline_slots:
            raise ValueError(
                f"deferral.deadline_hours = {self.deferral.deadline_hours:g} must be at least one slot "
                f"({self.slot_minutes} minutes)"
            )

    @property
    def slot_seconds(self) -> int:
        return self.slot_minutes * 60

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def deadline_slots(self) -> int:
        """Work that arrives in slot t is served by the end of slot t + this. Zero without deferral."""
        return round(self.deferral.deadline_hours * 3600) // self.slot_seconds if self.deferral else 0

    @property
    def max_load_kw(self) -> float:
        return self.load.max_kw or self.grid.limit_kw

    @property
    def max_urgent_kw(self) -> float:
        if self.load.max_urgent_kw is not None:
            return self.load.max_urgent_kw
        return self.max_load_kw * (1 - self.deferral.share) if self.deferral else self.max_load_kw
