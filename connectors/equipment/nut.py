"""Reads a UPS through Network UPS Tools (RFC 9271). It only ever sends LIST: NUT's commands can cut the load."""

import re
import socket
from contextlib import suppress
from math import isfinite
from time import monotonic

from connectors.equipment.reading import Raw
from connectors.equipment.settings import Nut
from controller.errors import ServiceError

MAX_REPLY_BYTES = 262_144
ERRORS = {
    "DATA-STALE": "its driver has stopped reporting, so check the cable or network to the UPS",
    "DRIVER-NOT-CONNECTED": "its driver is not running, so start it with upsdrvctl",
    "ACCESS-DENIED": "upsd does not let this host read it",
}
ALARMS = {
    "LB": "low battery",
    "RB": "replace battery",
    "BYPASS": "on bypass",
    "CAL": "calibrating",
    "OFF": "output off",
    "OVER": "overload",
    "FSD": "forced shutdown",
    "ALARM": "alarm",
}
# `ups.load` may be the busiest of three phases, and a share of the VA rating, so only a wide gap is a fault.
WIDEST_GAP = 5.0
LEAST_COMPARABLE_PERCENT = 5.0
SMALLEST_THREE_PHASE_KW = 5.0
LEAST_BATTERY_VOLTS = 5.0


class NutSource:
    def __init__(self, settings: Nut) -> None:
        self._settings = settings
        self.name = f"NUT at {settings.host}:{settings.port}"

    def read(self, now: float, with_load: bool) -> tuple[Raw, object]:
        """The reading, and everything that the UPS said, by which a frozen one is known."""
        settings = self._settings
        try:
            with socket.create_connection((settings.host, settings.port), settings.timeout_seconds) as link:
                variables = self._variables(link)
        except OSError as error:
            raise ServiceError(
                f"{self.name} cannot be read ({error.strerror or error}): check host, port and LISTEN in upsd.conf"
            ) from None
        return interpret(variables, settings, now, with_load), variables

    def _variables(self, link: socket.socket) -> dict[str, str]:
        ups = self._settings.ups
        if ups is None:
            names = self._names(link)
            if len(names) != 1:
                raise ServiceError(f"{self.name} serves {', '.join(names) or 'no UPS'}: set ups to one name")
            ups = names[0]
        lines = self._list(link, f"VAR {ups}")
        if lines[0].startswith("ERR "):
            code = lines[0][4:60]
            why = ERRORS.get(code, "see the log of upsd")
            if code == "UNKNOWN-UPS":
                why = f"set ups to one of: {', '.join(self._names(link))}"
            raise ServiceError(f"{self.name} answers ERR {code} for {ups}: {why}")
        matches = (re.fullmatch(r'VAR \S+ (\S+) "(.*)"', line) for line in lines)
        return {match[1]: re.sub(r"\\(.)", r"\1", match[2]).strip() for match in matches if match}

    def _names(self, link: socket.socket) -> list[str]:
        return [match[1] for line in self._list(link, "UPS") if (match := re.match(r"UPS ([\w.-]+) ", line))]

    def _list(self, link: socket.socket, what: str) -> list[str]:
        link.sendall(f"LIST {what}\n".encode())
        deadline, reply = monotonic() + self._settings.timeout_seconds, b""
        while True:
            chunk = link.recv(65536)
            reply += chunk
            lines = reply.decode(errors="replace").replace("\r", "").split("\n")[:-1]
            if lines and (lines[0].startswith("ERR ") or lines[-1].startswith("END LIST")):
                return lines
            if not chunk or len(reply) > MAX_REPLY_BYTES or (lines and not lines[0].startswith("BEGIN LIST")):
                raise ServiceError(f"{self.name} gave no whole NUT reply: check host and port")
            if monotonic() > deadline:
                raise TimeoutError("timed out")


def interpret(variables: dict[str, str], settings: Nut, time: float, with_load: bool) -> Raw:
    numbers = {}
    for name, text in variables.items():
        with suppress(ValueError):
            if isfinite(number := float(text)):
                numbers[name] = number
    on_mains, alarms = _status(variables)
    charge, volts = numbers.get("battery.charge"), numbers.get("battery.voltage")
    if charge == 0 and volts is not None and volts < LEAST_BATTERY_VOLTS:
        alarms.append(f"the UPS has no usable battery (0% at {volts:g} V)")
    load = _Load(numbers, settings)
    return Raw(
        time=time,
        load=load.find_kw() if with_load else None,
        charge=charge,
        on_mains=on_mains,
        alarm=", ".join(alarms),
        problems=load.problems,
        doubts=load.doubts,
        warnings=load.warnings,
    )


def _status(variables: dict[str, str]) -> tuple[bool | None, list[str]]:
    flags = variables.get("ups.status", "").split()
    if not flags:
        return None, []
    alarms = [f"{ALARMS[flag]} ({flag})" for flag in flags if flag in ALARMS]
    if text := variables.get("ups.alarm"):
        alarms.append(f"ups.alarm is {text[:200]!r}")
    if "OB" in flags and "OL" in flags:
        alarms.append(f"the status {' '.join(flags)[:100]!r} is contradictory: on mains and on battery at once")
    if "OB" in flags or "FSD" in flags:
        return False, alarms
    if "OL" in flags:
        return True, alarms
    return None, alarms or [f"the status {' '.join(flags)[:100]!r} does not say that the UPS is on mains"]


class _Load:
    """Finds the load in whichever variables a UPS has, best first."""

    def __init__(self, numbers: dict[str, float], settings: Nut) -> None:
        self._numbers, self._settings = numbers, settings
        self.problems: tuple[str, ...] = ()
        self.doubts: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()

    def find_kw(self) -> float | None:
        settings, real_kw, kva = self._settings, self._total("realpower"), self._total("power")
        percents = self._phases("output.L{}.power.percent")
        percent = sum(percents) / len(percents) if percents else self._numbers.get("ups.load")
        rating_kw = settings.rating_kw or self._numbers.get("ups.realpower.nominal", 0) / 1000
        if real_kw is not None:
            return self._cross_checked(real_kw, percent, rating_kw)
        if percent is not None and rating_kw:
            return percent / 100 * rating_kw
        if kva is not None and (settings.power_factor or kva == 0):
            return kva * (settings.power_factor or 1)
        if kva is not None:
            problem = f"the UPS reports {kva:g} kVA and no kW: set telemetry.power_factor"
        elif percent is not None:
            problem = f"the UPS reports its load only as {percent:g}% of an unknown rating: set telemetry.rating_kw"
        else:
            problem = (
                "the UPS reports no load, so no rating can help: set telemetry.kind to a meter (sunspec, prometheus "
                "or kafka), and keep this UPS as telemetry.status_from"
            )
        self.problems = (problem,)
        return None

    def _cross_checked(self, real_kw: float, percent: float | None, rating_kw: float) -> float:
        if percent is None or percent < LEAST_COMPARABLE_PERCENT:
            return real_kw
        said = f"the UPS reports {real_kw:.4g} kW but also {percent:g}% load"
        size_kw = rating_kw or self._numbers.get("ups.power.nominal", 0) / 1000
        if size_kw:
            share_kw = percent / 100 * size_kw
            if share_kw / WIDEST_GAP <= real_kw <= share_kw * WIDEST_GAP:
                return real_kw
            if self._settings.rating_kw:
                self.warnings = (f"{said}, which is {share_kw:.4g} kW by rating_kw: the latter is used",)
                return share_kw
            self.doubts = (f"{said} of {size_kw:g} kW or kVA, so one is wrong: set telemetry.rating_kw",)
        elif real_kw * 100 / percent < (SMALLEST_THREE_PHASE_KW if self._three_phase() else 0.1):
            self.doubts = (f"{said}, which is doubtful and suggests a wrong scale: set telemetry.rating_kw",)
        return real_kw

    def _three_phase(self) -> bool:
        return any(name.startswith(("ups.L3.", "output.L3.")) for name in self._numbers)

    def _total(self, quantity: str) -> float | None:
        for place in ("ups", "output"):
            if f"{place}.{quantity}" in self._numbers:
                return self._numbers[f"{place}.{quantity}"] / 1000
        phases = self._phases(f"output.L{{}}.{quantity}") or self._phases(f"ups.L{{}}.{quantity}")
        return sum(phases) / 1000 if phases else None

    def _phases(self, pattern: str) -> list[float]:
        """A value for every phase or for none, since a missing phase is not zero."""
        found = [self._numbers[name] for n in (1, 2, 3) if (name := pattern.format(n)) in self._numbers]
        expected = 3 if self._three_phase() else self._numbers.get("output.phases", 1)
        return found if len(found) >= expected else []
