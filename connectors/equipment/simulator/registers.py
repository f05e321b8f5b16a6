"""The simulated battery's SunSpec map: what its registers show, and what writing them does."""

from math import ceil, inf, log10, sin

from sunspec2 import mb

from connectors.equipment.simulator.plant import Plant
from connectors.equipment.sunspec.block import END, MARKER, Block, layout, registers_of
from controller.site import Battery

BASE = 40000
WRITABLE = {
    124: ("StorCtl_Mod", "OutWRte", "InWRte", "InOutWRte_RvrtTms", "ChaGriSet"),
    704: ("WSetEna", "WSetMod", "WSet", "WSetEnaRvrt", "WSetRvrtTms"),
}
SWITCH_AND_TIMER = {124: ("StorCtl_Mod", "InOutWRte_RvrtTms"), 704: ("WSetEna", "WSetRvrtTms")}
NESTED_REGISTERS = {704: 8}  # its four power factor groups
GRID_DISCONNECT, OVER_TEMP, POWER_FAILURE = 1 << 4, 1 << 7, 1 << 2


def _blank(model: int) -> Block:
    data = b"".join(mb.create_unimpl_value(point.type, 2 * point.size) for point in layout(model).values())
    body = registers_of(data)[2:] + [0xFFFF] * NESTED_REGISTERS.get(model, 0)
    return Block([model, len(body), *body])


def _put(block: Block, **values: float | str | None) -> None:
    for name, value in values.items():
        offset, size, kind, *_ = block.points[name]
        if value is None:
            registers = registers_of(mb.create_unimpl_value(kind))
        elif isinstance(value, str):
            registers = registers_of(value.encode().ljust(2 * size, b"\0"))
        else:
            registers = block.encode(name, value)
        block.registers[offset : offset + size] = registers


def _exponent(largest: float) -> int:
    """The finest scale factor with which a value still fits an int16."""
    return max(ceil(log10(max(largest, 1) / 32767)), 0)


class Registers:
    def __init__(self, plant: Plant, battery: Battery, controls: tuple[int, ...]) -> None:
        self._plant, self._capacity_kwh = plant, battery.capacity_kwh
        self._full_kw = max(battery.charge_kw, battery.discharge_kw)
        self._timers = dict.fromkeys(SWITCH_AND_TIMER, 0.0)
        self._blocks = blocks = {model: _blank(model) for model in (1, 701, 713, 124, 704, 203)}
        watts_sf, wh_sf = _exponent(4000 * (self._full_kw + plant.load_kw)), _exponent(1000 * battery.capacity_kwh)
        self._most_watts = 32767 * 10.0**watts_sf
        _put(blocks[1], Mn="tidewatt", Md="simulated battery", SN="0", DA=1)
        _put(blocks[701], W_SF=watts_sf, Hz_SF=-2, ACType=2, St=1)
        _put(blocks[713], WH_SF=wh_sf, Pct_SF=-1, WHRtg=1000 * battery.capacity_kwh, SoH=100, Sta=0)
        _put(blocks[124], WChaMax_SF=_exponent(1000 * self._full_kw), ChaState_SF=-1, InOutWRte_SF=-2)
        _put(blocks[124], WChaMax=1000 * self._full_kw, StorCtl_Mod=0, InWRte=100, OutWRte=100, ChaGriSet=0)
        _put(blocks[704], WSet_SF=1, WSetEna=0, WSetMod=0, WSet=0, WSetEnaRvrt=0)
        _put(blocks[203], W_SF=watts_sf, Hz_SF=-2, TotWh_SF=0)
        self._addresses, address = {}, BASE + len(MARKER)
        for model in (1, 701, 713, *controls, 203):
            self._addresses[model] = address
            address += len(blocks[model].registers)
        self.writes: list[tuple[str, float | None]] = []

    def image(self) -> list[int]:
        """Every register from `BASE` on, as of now."""
        plant = self._plant
        with plant.lock:
            forced = plant.forced
            for model, (switch, timer) in SWITCH_AND_TIMER.items():
                _put(self._blocks[model], **{timer: None if "no-timer" in plant.faults else self._timers[model]})
                if not forced:
                    _put(self._blocks[model], **{switch: 0})
            _put(self._blocks[704], WSetRvrtRem=0 if plant.reverts == inf else plant.reverts - plant.time)
            if "frozen" not in plant.faults:
                self._measure()
            return [*MARKER, *(value for model in self._addresses for value in self._blocks[model].registers), END, 0]

    def _measure(self) -> None:
        plant, blocks = self._plant, self._blocks
        down, hot, battery_kw = "outage" in plant.faults, "alarm" in plant.faults, plant.battery_kw
        stored_kwh, hertz = plant.stored_kwh, 60 + 0.03 * sin(plant.time)
        percent = 100 * stored_kwh / self._capacity_kwh
        alarms = GRID_DISCONNECT * down | OVER_TEMP * hot
        _put(blocks[701], W=self._watts(-battery_kw), Hz=hertz, ConnSt=not down, InvSt=3, Alrm=alarms)
        _put(blocks[713], SoC=percent, WHAvail=1000 * stored_kwh)
        _put(blocks[124], ChaState=percent, ChaSt=4 if battery_kw > 0 else 3 if battery_kw < 0 else 6)
        _put(blocks[203], W=self._watts(plant.grid_kw), Hz=0 if down else hertz, Evt=POWER_FAILURE * down)
        _put(blocks[203], TotWhImp=1000 * plant.imported_kwh % 2**32)

    def _watts(self, kw: float) -> float:
        return min(max(1000 * kw, -self._most_watts), self._most_watts)

    def write(self, address: int, values: list[int]) -> bool:
        """False where a real device would refuse."""
        with self._plant.lock:
            self.image()
            model = max(
                (m for m in self._addresses if self._addresses[m] <= address),
                key=self._addresses.__getitem__,
                default=1,
            )
            offset = address - self._addresses[model]
            block = Block(self._blocks[model].registers.copy())
            touched = [
                name
                for name, point in block.points.items()
                if point.offset < offset + len(values) and offset < point.offset + point.size
            ]
            if not touched or not all(name in WRITABLE.get(model, ()) and block[name] is not None for name in touched):
                return False
            block.registers[offset : offset + len(values)] = values
            self.writes += [(name, block[name]) for name in touched]
            if model == 124 and (block["InWRte"] or 0) + (block["OutWRte"] or 0) < 0:
                return False  # the limits would cross
            if "discard-writes" not in self._plant.faults:
                self._blocks[model] = block
                self._obey(block, touched)
            return True

    def _obey(self, block: Block, touched: list[str]) -> None:
        switch, timer = SWITCH_AND_TIMER[block.model]
        self._plant.command(self._window_kw())
        if switch in touched or timer in touched:
            seconds = self._timers[block.model] = block[timer] or 0
            self._plant.reverts = self._plant.time + seconds if seconds and block[switch] else inf

    def _window_kw(self) -> tuple[float, float] | None:
        limits, setpoint = self._blocks[124], self._blocks[704]
        if setpoint["WSetEna"]:
            kw = -(setpoint["WSet"] or 0) / 1000 if setpoint["WSetMod"] == 1 else 0.0
            return kw, kw
        if not (bits := int(limits["StorCtl_Mod"] or 0)):
            return None
        low_kw = -(limits["OutWRte"] or 0) / 100 * self._full_kw if bits & 2 else -inf
        high_kw = (limits["InWRte"] or 0) / 100 * self._full_kw if bits & 1 else inf
        return low_kw if limits["ChaGriSet"] else min(low_kw, 0.0), high_kw
