"""Forces and releases a battery through model 124 or 704. Every write is read back."""

from collections.abc import Callable

from connectors.equipment.settings import SunSpecActuator
from connectors.equipment.sunspec.block import Block
from connectors.equipment.sunspec.device import Device
from controller.errors import ServiceError

ATTEMPTS = 3
CHARGE_LIMIT, DISCHARGE_LIMIT = 1, 2
IN_WATTS = 1
SWITCH = {124: "StorCtl_Mod", 704: "WSetEna"}
TIMER = {124: "InOutWRte_RvrtTms", 704: "WSetRvrtTms"}
NEEDED = {124: ("StorCtl_Mod", "WChaMax", "InWRte", "OutWRte"), 704: ("WSetEna", "WSetMod", "WSet")}
# Constants, and never what the device held at start: that may be what a killed controller left behind.
RELEASED = {124: {"StorCtl_Mod": 0, "InWRte": 100, "OutWRte": 100}, 704: {"WSetEna": 0}}


class SunSpecControl:
    def __init__(self, settings: SunSpecActuator, device: Device, clock: Callable[[], float]) -> None:
        self._settings, self._clock = settings, clock
        self.device = device

    def inspect(self) -> Block:
        """The model to command. Reads only, and raises if the device is unfit for live control."""
        device, chosen = self.device, self._settings.model
        models = [model for model in SWITCH if model in device.models() and chosen in (None, model)]
        faults = []
        for model in models:
            block = device.read(model)
            if not (fault := self._fault(block)):
                return block
            faults.append(fault)
        lacks = f"it has no model {chosen or '124 or 704'}: check actuator.unit_id and actuator.model"
        raise ServiceError(f"{device.name} cannot be controlled: {'; '.join(dict.fromkeys(faults)) or lacks}")

    def _fault(self, block: Block) -> str:
        model = block.model
        if missing := [name for name in NEEDED[model] if block[name] is None]:
            return f"model {model} lacks {', '.join(missing)}"
        if block[TIMER[model]] is None:
            return (
                "it has no revert timer, so a command would outlive a dead controller: "
                "stay in shadow mode, or use a webhook to a gateway that enforces the expiry"
            )
        if model == 124 and not block["WChaMax"]:
            return "model 124 gives WChaMax as 0, so no battery is connected"
        if model == 704 and not self._settings.overrides_on_outage:
            return (
                "a setpoint on model 704 also limits discharge: set actuator.overrides_on_outage = true "
                "once you have confirmed that the device drops it when mains fails"
            )
        return ""

    def forced(self) -> bool:
        return any(self.device.read(model)[SWITCH[model]] for model in SWITCH if model in self.device.models())

    def drive(self, battery_kw: float, expires: int) -> float:
        """Returns the power that the device took on, which its rating and resolution may have cut."""
        block = self.inspect()
        if not battery_kw and not (block.model == 124 and self._settings.block_charging_at_rest):
            self.release()
            return 0.0
        # The timer comes first, so that no command is ever in force without it. Zero would mean never.
        block = self._set(block, TIMER[block.model], max(int(expires - self._clock()), 1), renew=True)
        return self._limits(block, battery_kw) if block.model == 124 else self._setpoint(block, battery_kw)

    def _limits(self, block: Block, battery_kw: float) -> float:
        full_kw = (block["WChaMax"] or 0) / 1000
        percent = max(min(100 * battery_kw / full_kw, 100), -100)
        # A negative charge limit alone means "discharge at least this", which leaves the battery free in an outage.
        exact = battery_kw != 0 and self._settings.overrides_on_outage
        rates = {"InWRte": percent, "OutWRte": -percent if exact else 100}
        if battery_kw > 0 and block["ChaGriSet"] is not None:
            block = self._set(block, "ChaGriSet", 1)
        # Devices refuse limits that cross, so the one that widens goes first.
        for name in sorted(rates, key=lambda name: rates[name] < (block[name] or 0)):
            block = self._set(block, name, rates[name])
        block = self._set(block, "StorCtl_Mod", CHARGE_LIMIT | (DISCHARGE_LIMIT if exact else 0), renew=True)
        return (block["InWRte"] or 0) / 100 * full_kw

    def _setpoint(self, block: Block, battery_kw: float) -> float:
        watts_per_kw = 1000 if self._settings.setpoint_charging_sign == "positive" else -1000
        if block["WSetEnaRvrt"] is not None:
            block = self._set(block, "WSetEnaRvrt", 0)
        block = self._set(block, "WSet", battery_kw * watts_per_kw)
        block = self._set(block, "WSetMod", IN_WATTS)
        block = self._set(block, "WSetEna", 1, renew=True)
        return (block["WSet"] or 0) / watts_per_kw

    def release(self) -> None:
        """Clears both models. A point that will not take its value does not keep the others from being tried."""
        errors = []
        for model in [model for model in RELEASED if model in self.device.models()]:
            block = self.device.read(model)
            if not block[SWITCH[model]]:
                continue
            for name, value in RELEASED[model].items():
                try:
                    block = self._set(block, name, value)
                except ServiceError as error:
                    errors.append(error)
                    block = self.device.read(model)
        if errors and self.forced():
            raise errors[0]

    def _set(self, block: Block, name: str, value: float, renew: bool = False) -> Block:
        """Writes only a change, or to renew the expiry: devices differ in which write restarts their timer."""
        if not renew and _holds(block, name, value):
            return block
        for _ in range(ATTEMPTS):
            try:
                self.device.write(block, name, value)
                block = self.device.read(block.model)
            except ServiceError as error:
                why = str(error)
                continue
            if _holds(block, name, value):
                return block
            why = f"{self.device.name} reads back {block[name]}"
        raise ServiceError(f"writing {name} = {value:g} failed {ATTEMPTS} times: {why}")


def _holds(block: Block, name: str, value: float) -> bool:
    held = block[name]
    if held is None:
        return False
    if name == TIMER[block.model]:
        return 0 < held <= value  # some devices count down in this register
    try:
        return block.encode(name, held) == block.encode(name, value)
    except ValueError:
        return False
