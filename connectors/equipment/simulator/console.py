"""The simulated battery in real time: it shows what it does, and takes faults from the keyboard."""

import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from threading import Thread

from connectors.equipment.settings import Actuator, SunSpec, SunSpecActuator, Telemetry
from connectors.equipment.simulator.plant import FAULTS
from connectors.equipment.simulator.server import HOST, Simulator
from controller.errors import InputError
from controller.site import Site

LOOK_EVERY_SECONDS = 0.25
REPEAT_SECONDS = 60
HELP = "\n".join(
    [
        "Type a fault to start it, and add 'off' to end it. 'load KW' changes the load. Ctrl-C stops.",
        *(f"  {name:<15} {meaning}" for name, meaning in FAULTS.items()),
    ]
)


def rehearse(
    site: Site, telemetry: Telemetry | None, actuator: Actuator, efficiency: float, faults: Sequence[str]
) -> None:
    """Until the process is told to stop."""
    device = next((each for each in (actuator, telemetry) if isinstance(each, SunSpecActuator | SunSpec)), None)
    if device is None or device.host not in (HOST, "localhost"):
        raise InputError(
            f'the site file must name the simulator: an [actuator] or [telemetry] of kind "sunspec" with host = '
            f'"{HOST}", as in examples/rehearsal.toml'
        )
    if not 0 < efficiency <= 1:
        raise InputError(f"--efficiency {efficiency:g} must be above 0 and at most 1")
    if site.load.typical_kw is None:
        raise InputError("the simulated load needs load.typical_kw")
    simulator = Simulator(site.battery, time.time, site.load.typical_kw, efficiency, device.port, device.unit_id)
    for name in faults:
        simulator.fault(name)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A background job that reads its terminal would be stopped. With this, the read only fails.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    with suppress(KeyboardInterrupt), simulator:
        print(f"A simulated battery listens on {HOST}:{simulator.port}.\n{HELP}", file=sys.stderr, flush=True)
        Thread(target=_listen, args=(simulator,), daemon=True).start()
        _show(simulator)


def _listen(simulator: Simulator) -> None:
    # Unbuffered, because Python aborts at exit if a thread still holds the lock of `sys.stdin`.
    with suppress(OSError), os.fdopen(0, "rb", buffering=0, closefd=False) as keyboard:
        for line in keyboard:
            try:
                _obey(simulator, line.decode(errors="replace").lower().split())
            except ValueError as error:
                print(f"error: {error}", file=sys.stderr, flush=True)


def _obey(simulator: Simulator, words: list[str]) -> None:
    match words:
        case []:
            pass
        case ["load", number] if 0 <= float(number) <= 1e9:
            simulator.plant.load_kw = float(number)
        case [name] | [name, "on"]:
            simulator.fault(name)
        case [name, "off"]:
            simulator.fault(name, False)
        case _:
            raise InputError("type 'FAULT', 'FAULT off' or 'load KW'")


def _show(simulator: Simulator) -> None:
    plant, shown, shown_at = simulator.plant, "", 0.0
    while True:
        with plant.lock:
            state = f"{'forced' if plant.forced else 'free':<6} battery {plant.battery_kw + 0.0:+,.0f} kW"
            state += f", grid {plant.grid_kw:,.0f} kW" + "".join(f", {name}" for name in sorted(plant.faults))
        if state != shown or plant.time - shown_at >= REPEAT_SECONDS:
            shown, shown_at = state, plant.time
            dropped = f", {plant.dropped_kwh:,.1f} kWh of load DROPPED" if plant.dropped_kwh > 0.01 else ""
            print(f"{time.strftime('%H:%M:%S')} {plant.stored_kwh:,.1f} kWh, {state}{dropped}", flush=True)
        time.sleep(LOOK_EVERY_SECONDS)
