"""Where a site's commands go: the battery's device or gateway, and its scheduler."""

from collections.abc import Callable

from connectors.equipment.command import Command
from connectors.equipment.settings import Actuator, Gauge, SunSpecActuator, WebhookActuator
from connectors.equipment.sunspec.control import SunSpecControl
from connectors.equipment.sunspec.device import Devices
from connectors.equipment.webhook import Webhook
from controller.errors import InputError
from controller.site import Site


class Outputs:
    """Building it checks the settings against the site, and touches nothing."""

    def __init__(self, site: Site, actuator: Actuator | None, clock: Callable[[], float], devices: Devices) -> None:
        has_battery = site.battery.capacity_kwh > 0
        self.device: SunSpecControl | None = None
        self.gateway: Webhook | None = None
        self.scheduler: Webhook | None = None
        self.overrides_on_outage, self.settle_seconds = False, 0.0
        self._forced_until = 0
        if isinstance(actuator, SunSpecActuator | WebhookActuator):
            self.overrides_on_outage, self.settle_seconds = actuator.overrides_on_outage, actuator.settle_seconds
        match actuator:
            case SunSpecActuator():
                if not has_battery:
                    raise InputError('an actuator of kind "sunspec" needs a [battery] table')
                device = devices.get(actuator.host, actuator.port, actuator.unit_id, actuator.timeout_seconds)
                self.device = SunSpecControl(actuator, device, clock)
                if actuator.scheduler:
                    self.scheduler = Webhook(actuator.scheduler, clock, battery=False, exact=False)
            case WebhookActuator() if has_battery:
                self.gateway = Webhook(actuator, clock, battery=True, exact=actuator.overrides_on_outage)
            case WebhookActuator():
                self.scheduler = Webhook(actuator, clock, battery=False, exact=False)
            case Gauge() if has_battery:
                raise InputError(
                    'an actuator of kind "gauge" moves no battery, but decisions would count on it: remove [battery]'
                )

    def drive(self, command: Command) -> float:
        """Returns the battery power that was accepted."""
        if self.device:
            return self.device.drive(command.battery_kw, command.expires)
        if command.battery_kw:
            self._forced_until = command.expires
        if self.gateway:
            self.gateway.prepare(command)()
        return command.battery_kw

    def may_still_be_forced(self, now: float) -> bool:
        """After a release has failed. A gateway ends each command itself, and a device is trusted once it is read."""
        return self.device is not None or now < self._forced_until

    def release(self, command: Command) -> None:
        if self.device:
            self.device.release()
        elif self.gateway:
            self.gateway.prepare(command)()
