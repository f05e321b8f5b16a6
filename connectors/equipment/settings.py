"""The `[telemetry]` and `[actuator]` tables of a site file. Every backtest loads this, so it imports little."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from controller.settings import Positive, Section

Host = Annotated[str, Meta(pattern=r"^[A-Za-z0-9._:-]{1,253}\Z", description="a host name or an IP address")]
Port = Annotated[int, Meta(ge=1, le=65535)]
UnitId = Annotated[int, Meta(ge=0, le=255)]
Query = Annotated[str, Meta(min_length=1, max_length=4000)]
Variable = Annotated[str, Meta(pattern=r"^[A-Za-z_][A-Za-z0-9_]*\Z", description="the name of an environment variable")]
UpsName = Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,100}\Z", description="letters, digits, '.', '-' or '_'")]
Seconds = Annotated[float, Meta(ge=0, le=86_400)]
Timeout = Annotated[float, Meta(gt=0, le=30)]
Sign = Literal["positive", "negative"]


def _check_url(url: str) -> None:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise ValueError("url must look like http://host:port/path or https://host/path")
    if parts.username or parts.password:
        raise ValueError("url must hold no user name or password: secrets come from the environment")


class Source(Section, frozen=True, kw_only=True, tag_field="kind"):
    measures: Literal["load", "grid"] = "load"
    """A grid meter also sees the battery, whose power is then taken off."""
    import_sign: Sign = "positive"
    charging_sign: Sign = "positive"
    max_age_seconds: Annotated[float, Meta(ge=1, le=3600)] = 120.0


class Polled(Source, frozen=True, kw_only=True):
    timeout_seconds: Timeout = 2.0
    frozen_after_seconds: Seconds = 600.0
    charge_from: "Nut | SunSpec | Prometheus | None" = None
    status_from: "Nut | SunSpec | Prometheus | None" = None
    work_from: "Prometheus | None" = None

    def __post_init__(self) -> None:
        for other in (self.charge_from, self.status_from, self.work_from):
            if other and (other.charge_from or other.status_from or other.work_from):
                raise ValueError("charge_from, status_from and work_from cannot hold further sources")


class Nut(Polled, frozen=True, kw_only=True, tag="nut"):
    host: Host = "127.0.0.1"
    port: Port = 3493
    ups: UpsName | None = None
    rating_kw: Positive | None = None
    power_factor: Annotated[float, Meta(gt=0, le=1)] | None = None


class SunSpec(Polled, frozen=True, kw_only=True, tag="sunspec"):
    host: Host = "127.0.0.1"
    port: Port = 502
    unit_id: UnitId = 1
    meter_unit_id: UnitId | None = None
    measures: Literal["load", "grid"] = "grid"
    charging_sign: Sign = "negative"
    frozen_after_seconds: Seconds = 120.0


PowerUnit = Literal["W", "kW", "MW"]
ChargeUnit = Literal["percent", "fraction", "kWh"]


class Prometheus(Polled, frozen=True, kw_only=True, tag="prometheus"):
    url: str = "http://127.0.0.1:9090"
    token_env: Variable | None = None
    power_unit: PowerUnit | None = None
    """Unset means kW, and lets a value that looks like another unit be refused. Likewise percent for the charge."""
    charge_unit: ChargeUnit | None = None
    load_query: Query | None = None
    battery_query: Query | None = None
    charge_query: Query | None = None
    on_mains_query: Query | None = None
    alarm_query: Query | None = None
    work_query: Query | None = None
    deferrable_query: Query | None = None
    backlog_query: Query | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_url(self.url)


class Kafka(Source, frozen=True, kw_only=True, tag="kafka"):
    power_unit: PowerUnit | None = None
    charge_unit: ChargeUnit | None = None


Telemetry = Nut | SunSpec | Prometheus | Kafka


class Endpoint(Section, frozen=True, kw_only=True):
    url: str
    secret_env: Variable = "TIDEWATT_WEBHOOK_SECRET"
    timeout_seconds: Timeout = 2.0

    def __post_init__(self) -> None:
        _check_url(self.url)


class Shadow(Section, frozen=True, tag_field="kind", tag="shadow"):
    """Reads, decides and logs. Sends nothing."""


class Gauge(Section, frozen=True, tag_field="kind", tag="gauge"):
    """For a site with no battery, whose scheduler follows the Prometheus gauge."""


class SunSpecActuator(Section, frozen=True, kw_only=True, tag_field="kind", tag="sunspec"):
    host: Host = "127.0.0.1"
    port: Port = 502
    unit_id: UnitId = 1
    timeout_seconds: Timeout = 2.0
    model: Literal[124, 704] | None = None
    charging_sign: Sign = "negative"
    """Of the device's measured power."""
    setpoint_charging_sign: Sign = "negative"
    """Of model 704's setpoint."""
    overrides_on_outage: bool = False
    """The operator has confirmed that the device drops every command of ours when mains fails."""
    block_charging_at_rest: bool = False
    settle_seconds: Seconds = 30.0
    scheduler: Endpoint | None = None


class WebhookActuator(Endpoint, frozen=True, kw_only=True, tag_field="kind", tag="webhook"):
    overrides_on_outage: bool = False
    settle_seconds: Seconds = 30.0


Actuator = Shadow | Gauge | SunSpecActuator | WebhookActuator


def is_live(actuator: Actuator | None) -> bool:
    """Whether the battery and the scheduler obey us, so that levels are measured and not modelled."""
    return actuator is not None and not isinstance(actuator, Shadow)
