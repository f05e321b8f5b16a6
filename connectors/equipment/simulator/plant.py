"""The physics of a battery and the load beside it, worked out whenever someone looks."""

from collections.abc import Callable
from math import inf
from threading import RLock

from controller.site import Battery

FAULTS = {
    "outage": "the grid fails, and the battery carries the load",
    "alarm": "the inverter reports that it is too hot",
    "frozen": "every measurement stands still, while commands still work",
    "offline": "every request is refused",
    "discard-writes": "writes are acknowledged and thrown away",
    "no-timer": "the revert timers read as not implemented",
    "dead-timer": "the revert timer runs out and releases nothing",
    "wrong-sign": "the battery does the opposite of each command",
    "no-override": "limits stay in force during an outage",
}


class Plant:
    """Left to itself the battery rests, and carries the load in an outage. Power is positive when charging."""

    def __init__(self, battery: Battery, clock: Callable[[], float], load_kw: float, efficiency: float) -> None:
        self._battery, self._clock, self._efficiency = battery, clock, efficiency
        self.lock = RLock()
        self.faults: set[str] = set()
        self.time = clock()
        self._load_kw = load_kw
        self._stored_kwh = self._lowest_kwh = battery.start_kwh
        self._dropped_kwh = self.imported_kwh = 0.0
        self._window_kw: tuple[float, float] | None = None
        self.reverts = inf

    def command(self, window_kw: tuple[float, float] | None) -> None:
        """Holds the battery's power between two bounds, or frees it."""
        with self.lock:
            self.advance()
            self._window_kw = window_kw

    def advance(self) -> None:
        with self.lock:
            now = max(self._clock(), self.time)
            if self.reverts <= now:
                self._run_until(max(self.reverts, self.time))
                self.reverts = inf
                if not self.faults & {"dead-timer", "no-timer"}:
                    self._window_kw = None
            self._run_until(now)

    def _run_until(self, time: float) -> None:
        hours, self.time, kw = (time - self.time) / 3600, time, self._power_kw()
        stored_per_kwh = self._efficiency if kw > 0 else 1 / self._efficiency
        stored_kwh = min(max(self._stored_kwh + kw * hours * stored_per_kwh, 0.0), self._battery.capacity_kwh)
        drawn_kwh = self._load_kw * hours + (stored_kwh - self._stored_kwh) / stored_per_kwh
        if "outage" in self.faults:
            self._dropped_kwh += max(drawn_kwh, 0.0)
        else:
            self.imported_kwh += max(drawn_kwh, 0.0)
        self._stored_kwh, self._lowest_kwh = stored_kwh, min(self._lowest_kwh, stored_kwh)

    def _power_kw(self) -> float:
        battery, (low_kw, high_kw) = self._battery, self._window_kw or (-inf, inf)
        if "outage" in self.faults:
            # A UPS is built for the whole load, whatever rate the site file allows for trading.
            kw = min(max(-self._load_kw, low_kw), 0.0) if "no-override" in self.faults else -self._load_kw
        else:
            kw = min(max(0.0, low_kw), high_kw) * (-1 if "wrong-sign" in self.faults else 1)
            kw = min(max(kw, -battery.discharge_kw), battery.charge_kw)
        at_its_end = self._stored_kwh >= battery.capacity_kwh if kw > 0 else self._stored_kwh <= 0
        return 0.0 if at_its_end else kw

    @property
    def battery_kw(self) -> float:
        self.advance()
        return self._power_kw()

    @property
    def grid_kw(self) -> float:
        return 0.0 if "outage" in self.faults else self._load_kw + self.battery_kw

    @property
    def forced(self) -> bool:
        self.advance()
        return self._window_kw is not None

    @property
    def lowest_kwh(self) -> float:
        self.advance()
        return self._lowest_kwh

    @property
    def dropped_kwh(self) -> float:
        """Load that nothing carried during outages."""
        self.advance()
        return self._dropped_kwh

    @property
    def stored_kwh(self) -> float:
        self.advance()
        return self._stored_kwh

    @stored_kwh.setter
    def stored_kwh(self, kwh: float) -> None:
        with self.lock:
            self.advance()
            self._stored_kwh = self._lowest_kwh = kwh

    @property
    def load_kw(self) -> float:
        return self._load_kw

    @load_kw.setter
    def load_kw(self, kw: float) -> None:
        with self.lock:
            self.advance()
            self._load_kw = kw
