"""Reads a meter, a battery's charge and power, and mains status from whichever SunSpec models a device has."""

from connectors.equipment.reading import Raw
from connectors.equipment.settings import SunSpec
from connectors.equipment.sunspec.block import Block
from connectors.equipment.sunspec.device import Devices

METERS = (203, 204, 202, 201, 213, 214, 212, 211)
INVERTERS = (701, 103, 102, 101, 113, 112, 111)
CHARGE_POINTS = {713: "SoC", 802: "SoC", 124: "ChaState"}
STEP = 0.01


class SunSpecSource:
    def __init__(self, settings: SunSpec, devices: Devices) -> None:
        host, port, timeout = settings.host, settings.port, settings.timeout_seconds
        self._device = devices.get(host, port, settings.unit_id, timeout)
        meter_unit_id = settings.unit_id if settings.meter_unit_id is None else settings.meter_unit_id
        self._meter = devices.get(host, port, meter_unit_id, timeout)
        self.name = self._device.name

    def read(self, now: float, with_load: bool) -> tuple[Raw, object]:
        device = self._device
        inverter = device.first(*INVERTERS)
        meter = self._meter.first(*METERS) if with_load else None
        if inverter and meter:
            # A command that began or ended between the two reads would show as a step in the load.
            before, inverter = inverter, device.read(inverter.model)
            if abs((inverter["W"] or 0) - (before["W"] or 0)) > STEP * abs(meter["W"] or 0):
                meter = self._meter.read(meter.model)
        storage = {model: device.read(model) for model in CHARGE_POINTS if model in device.models()}
        charges = (block[CHARGE_POINTS[model]] for model, block in storage.items())
        powers = (block["W"] for block in (inverter, storage.get(802)) if block)
        load_kw = _kw(meter["W"]) if meter else None
        problems = []
        if with_load and load_kw is None:
            problems.append(f"{self._meter.name} has no meter (models 201 to 214) that gives power: set meter_unit_id")
        raw = Raw(
            time=now,
            load=load_kw,
            battery=_kw(next((watts for watts in powers if watts is not None), None)),
            charge=next((charge for charge in charges if charge is not None), None),
            on_mains=_on_mains(inverter, device.first(122), meter),
            alarm=", ".join(_alarms(inverter, storage)),
            problems=tuple(problems),
        )
        # A live meter's voltage, frequency and energy counters never all stand still.
        return raw, meter and meter.registers


def _kw(watts: float | None) -> float | None:
    return None if watts is None else watts / 1000


def _events(inverter: Block) -> str:
    return "Alrm" if inverter.model == 701 else "Evt1"


def _on_mains(inverter: Block | None, status: Block | None, meter: Block | None) -> bool | None:
    """One model that reports an outage is enough. A meter can only report one: its silence says too little."""
    says = []
    if inverter and inverter[_events(inverter)] is not None:
        says.append("GRID_DISCONNECT" not in inverter.flags(_events(inverter)))
    if inverter and inverter["ConnSt"] is not None:
        says.append(inverter.symbol("ConnSt") == "CONNECTED")
    if status and status["ECPConn"] is not None:
        says.append(status["ECPConn"] != 0)
    if meter and "M_EVENT_Power_Failure" in meter.flags("Evt"):
        says.append(False)
    return all(says) if says else None


def _alarms(inverter: Block | None, storage: dict[int, Block]) -> list[str]:
    alarms = []
    if inverter:
        alarms += [flag for flag in inverter.flags(_events(inverter)) if flag != "GRID_DISCONNECT"]
        if "FAULT" in (inverter.symbol("InvSt"), inverter.symbol("St")):
            alarms.append("inverter fault")
    if 713 in storage and storage[713].symbol("Sta") == "ERROR":
        alarms.append("storage error")
    if 124 in storage and storage[124].symbol("ChaSt") == "TESTING":
        alarms.append("battery test")
    if battery := storage.get(802):
        alarms += [flag for flag in battery.flags("Evt1") if not flag.endswith("WARNING")]
        if battery.symbol("State") in ("FAULT", "DISCONNECTED"):
            alarms.append(f"battery {battery.symbol('State')}")
        if battery["LocRemCtl"] == 1:
            alarms.append("battery under local control")
    return alarms
