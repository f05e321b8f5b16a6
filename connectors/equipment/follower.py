"""Compares what the battery does with what it was told, and says when it must be released. It does no I/O."""

from connectors.equipment.reading import Reading
from controller.site import Site

# Shares of the battery's full power and of the command, by which measured power may differ.
POWER_NOISE = 0.05
POWER_TOLERANCE = 0.1
# A gauge that stands still while this share of capacity is drawn is stuck.
STUCK_GAUGE = 0.03
SECONDS_TO_RELEASE = 5.0
# For this long after a command, the device may not have turned and the meter may lag behind it.
SECONDS_TO_RESPOND = 5.0


class Follower:
    def __init__(self, site: Site, settle_seconds: float, max_age_seconds: float) -> None:
        self._site, self._battery = site, site.battery
        self._settle_seconds, self._max_age_seconds = settle_seconds, max_age_seconds
        self._noise_kw = POWER_NOISE * max(site.battery.charge_kw, site.battery.discharge_kw)
        self.fault = ""
        """Set where every command would go wrong in the same way. It stands until the operator acts."""
        self._fault_time = 0.0
        self._kw = self._began = self._counted = 0.0
        self._before_kw: float | None = None
        self._gauge_kwh: float | None = None
        self._unseen_kwh = self._unseen_seconds = 0.0

    def begin(self, battery_kw: float, now: float, measured_kw: float | None) -> None:
        """A command that is only renewed needs no new time to settle."""
        self._count(now, measured_kw)
        if battery_kw != self._kw:
            self._kw, self._began, self._before_kw = battery_kw, now, measured_kw

    def forget(self) -> None:
        self.fault, self._unseen_kwh, self._unseen_seconds = "", 0.0, 0.0

    def update(self, reading: Reading, now: float) -> None:
        if reading.stored_kwh is not None and reading.stored_kwh != self._gauge_kwh:
            self._gauge_kwh, self._unseen_kwh, self._unseen_seconds = reading.stored_kwh, 0.0, 0.0
            self._counted = max(reading.time, self._began)
        self._count(now, reading.battery_kw)
        # Power can show an outage before a slower status source does, and then looks like a wrong sign.
        if reading.on_mains is False and now - self._fault_time <= self._max_age_seconds:
            self.fault = ""

    def _count(self, now: float, measured_kw: float | None) -> None:
        """Adds up the discharge that the gauge has not yet shown."""
        seconds, self._counted = max(now - self._counted, 0.0), now
        if self._kw < 0:
            kw = measured_kw if measured_kw is not None and measured_kw < -self._noise_kw else self._kw
            self._unseen_kwh += self._drawn_kwh(kw, seconds)
            self._unseen_seconds += seconds

    def _drawn_kwh(self, battery_kw: float, seconds: float) -> float:
        return -battery_kw * seconds / 3600 / self._battery.discharge_efficiency

    def limit(self, battery_kw: float, reading: Reading) -> str:
        """Why the battery may not run at this power now, or an empty string."""
        battery, load_kw, limit_kw = self._battery, reading.load_kw or 0.0, self._site.grid.limit_kw
        steady = battery_kw != self._kw or self._responded(reading)
        if battery_kw > 0 and steady and load_kw + battery_kw > limit_kw + self._noise_kw:
            return f"with a load of {load_kw:,.0f} kW, charging would pass the grid limit"
        if battery_kw >= 0:
            return ""
        left_kwh = (reading.stored_kwh or 0.0) - self._unseen_kwh - self._drawn_kwh(battery_kw, SECONDS_TO_RELEASE)
        if left_kwh <= battery.reserve_kwh:
            return "the battery has reached its reserve"
        if self._unseen_kwh > STUCK_GAUGE * battery.capacity_kwh and self._unseen_seconds > self._max_age_seconds:
            return f"the charge reading has not moved through {self._unseen_kwh:,.0f} kWh of discharge"
        if steady and load_kw + battery_kw < -self._noise_kw:
            return f"with a load of {load_kw:,.0f} kW, discharging would export"
        return ""

    def _responded(self, reading: Reading) -> bool:
        return reading.time >= self._began + SECONDS_TO_RESPOND

    def settled_kw(self, reading: Reading) -> float | None:
        """Measured power, once the device has had time to follow the command."""
        return reading.battery_kw if reading.time > self._began + self._settle_seconds else None

    def mismatch(self, reading: Reading, now: float) -> str:
        """Less power than asked is no mismatch: batteries taper when nearly full, and derate when hot."""
        kw, measured_kw = self._kw, reading.battery_kw
        if not kw or measured_kw is None or not self._responded(reading):
            return ""
        direction = 1 if kw > 0 else -1
        along_kw, said = measured_kw * direction, f"{_power(kw)} was commanded and {_power(measured_kw)} measured"
        moved_kw = 0.0 if self._before_kw is None else (measured_kw - self._before_kw) * direction
        if along_kw < -self._noise_kw and moved_kw < -self._noise_kw:
            self._fault_time = now
            self.fault = f"{said}: check charging_sign and setpoint_charging_sign, then restart"
            return self.fault
        if self.settled_kw(reading) is None:
            return ""
        if along_kw > abs(kw) * (1 + POWER_TOLERANCE) + self._noise_kw:
            return f"{said}: check the device's rating and scale factors"
        if along_kw < -self._noise_kw or (abs(kw) > self._noise_kw and along_kw < POWER_NOISE * abs(kw)):
            return f"{said}: the device does not follow"
        return ""


def _power(battery_kw: float) -> str:
    return f"a {'charge' if battery_kw > 0 else 'discharge'} of {abs(battery_kw):,.0f} kW" if battery_kw else "0 kW"
