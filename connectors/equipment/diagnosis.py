"""What `tidewatt doctor` finds out about equipment. Nothing here writes to a device or calls a webhook."""

import socket
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from connectors.equipment.outputs import Outputs
from connectors.equipment.reading import Reading
from connectors.equipment.settings import Actuator, Endpoint, Gauge, Shadow, SunSpecActuator, WebhookActuator
from connectors.equipment.sunspec.control import SunSpecControl
from connectors.equipment.web import origin
from controller.errors import ServiceError
from controller.modes import RULES, Mode
from controller.site import Site

# How far the device's own ratings may be from the site file's before it is worth saying.
RATING_TOLERANCE = 0.1


class Finding(NamedTuple):
    detail: str
    warnings: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()

    @property
    def status(self) -> Literal["ok", "warning", "failed"]:
        return "failed" if self.errors else "warning" if self.warnings else "ok"


def judge_reading(site: Site, reading: Reading) -> Finding:
    mains = {True: "on mains", False: "NOT on mains", None: "mains status unknown"}[reading.on_mains]
    shown = [f"load {_amount(reading.load_kw, ' kW')}", f"charge {_amount(reading.charge_percent, '%')}", mains]
    for name, value, unit in (
        ("battery", reading.battery_kw, " kW (charging is positive)"),
        ("deferrable work", reading.deferrable_kw, " kW"),
        ("backlog", reading.backlog_kwh, " kWh"),
    ):
        if value is not None:
            shown.append(f"{name} {_amount(value, unit)}")
    warnings, errors = list(reading.warnings), []
    if reading.load_kw is None or reading.mode is Mode.STALE:
        errors.append(reading.note)
    elif reading.mode is not Mode.NORMAL:
        warnings.append(
            f"nothing is dispatched while {RULES[reading.mode].cause}" + (reading.note and f": {reading.note}")
        )
    elif site.battery.capacity_kwh:
        if reading.charge_percent is None:
            warnings.append("no charge is reported. Shadow mode models it; live control needs telemetry.charge_from")
        if reading.on_mains is None:
            warnings.append("no mains status is reported. Live control needs telemetry.status_from")
    if reading.load_kw is not None and reading.load_kw > site.max_load_kw:
        warnings.append(f"the load is above the site file's most, {site.max_load_kw:,.0f} kW: check load.max_kw")
    elif reading.load_kw is not None and reading.load_kw < RATING_TOLERANCE * (site.load.typical_kw or 0):
        warnings.append(f"the load is far below load.typical_kw = {site.load.typical_kw:g}: is this the whole site?")
    return Finding(", ".join(shown), tuple(warnings), tuple(errors))


def _amount(value: float | None, unit: str) -> str:
    return "unknown" if value is None else f"{round(value, 3):,.10g}{unit}"


def inspect_actuator(site: Site, actuator: Actuator, outputs: Outputs) -> Finding:
    match actuator:
        case Shadow():
            return Finding("shadow mode: decisions are logged and nothing is sent")
        case Gauge():
            warnings = () if site.deferral else ("the site defers no work, so the gauge stays empty: add [deferral]",)
            return Finding("the power allowed for work is offered as a Prometheus gauge", warnings)
        case WebhookActuator():
            return Finding(inspect_endpoint(actuator).detail, _unconfirmed(site, actuator))
        case SunSpecActuator():
            assert outputs.device
            return _inspect_device(site, actuator, outputs.device)


def inspect_endpoint(endpoint: Endpoint) -> Finding:
    parts = urlsplit(endpoint.url)
    port = parts.port or (443 if parts.scheme == "https" else 80)
    try:
        socket.create_connection((parts.hostname, port), endpoint.timeout_seconds).close()
    except (OSError, UnicodeError) as error:
        raise ServiceError(f"{origin(endpoint.url)} takes no connection ({error}): check url") from None
    return Finding(f"{origin(endpoint.url)} takes connections, and the secret is set. No request was sent")


def _unconfirmed(site: Site, actuator: SunSpecActuator | WebhookActuator) -> tuple[str, ...]:
    if actuator.overrides_on_outage or not site.battery.capacity_kwh:
        return ()
    return (
        "the battery will never be told to charge. Confirm that the device drops every command when mains fails, "
        "then set actuator.overrides_on_outage = true",
    )


def _inspect_device(site: Site, actuator: SunSpecActuator, control: SunSpecControl) -> Finding:
    block, battery = control.inspect(), site.battery
    warnings = list(_unconfirmed(site, actuator))
    if control.forced():
        warnings.append("a command is in force, from a controller that runs or has died. `tidewatt run` clears it")
    if block.model == 124:
        full_kw, most_kw = (block["WChaMax"] or 0) / 1000, max(battery.charge_kw, battery.discharge_kw)
        if most_kw > full_kw * (1 + RATING_TOLERANCE):
            warnings.append(f"the device is rated {full_kw:,g} kW: lower battery.charge_kw and discharge_kw to that")
        kept_kwh = (block["MinRsvPct"] or 0) / 100 * battery.capacity_kwh
        if block["MinRsvPct"] is not None and kept_kwh > battery.reserve_kwh:
            warnings.append(f"the device keeps {kept_kwh:,.0f} kWh back (MinRsvPct): raise battery.reserve_kwh to that")
        if block["InOutWRte_WinTms"]:
            warnings.append("the device delays each command at random: set its InOutWRte_WinTms to 0")
    elif actuator.block_charging_at_rest:
        warnings.append("actuator.block_charging_at_rest has no effect on model 704")
    storage = control.device.first(713, 802)
    rated_kwh = ((storage and storage["WHRtg"]) or 0) / 1000
    if rated_kwh and abs(rated_kwh - battery.capacity_kwh) > RATING_TOLERANCE * rated_kwh:
        warnings.append(
            f"the device holds {rated_kwh:,g} kWh, not {battery.capacity_kwh:,g}: check battery.capacity_kwh"
        )
    detail = f"{control.device.name}: model {block.model}, with a revert timer. Nothing was written"
    return Finding(detail, tuple(warnings))
