"""Serves the simulated battery over Modbus TCP, on loopback only, from a thread of its own."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any, Self

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from connectors.equipment.simulator.plant import FAULTS, Plant
from connectors.equipment.simulator.registers import BASE, Registers
from controller.errors import InputError, ServiceError
from controller.site import Battery

HOST = "127.0.0.1"

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Simulator:
    """Use it in a `with` block. `efficiency` is the true one, each way. Port 0 picks a free port."""

    def __init__(
        self,
        battery: Battery,
        clock: Callable[[], float],
        load_kw: float,
        efficiency: float = 0.9,
        port: int = 0,
        unit_id: int = 1,
        controls: tuple[int, ...] = (124, 704),
    ) -> None:
        if not (battery.capacity_kwh and max(battery.charge_kw, battery.discharge_kw)):
            raise InputError("the site has no battery to simulate: add a [battery] table")
        self.plant = Plant(battery, clock, load_kw, efficiency)
        self._registers = Registers(self.plant, battery, controls)
        self.writes = self._registers.writes
        self.port, self._unit_id = port, unit_id

    def fault(self, name: str, present: bool = True) -> None:
        if name not in FAULTS:
            raise InputError(f"there is no fault {name!r}: choose from {', '.join(FAULTS)}")
        with self.plant.lock:
            self._registers.image()  # what came before happened without it
            (self.plant.faults.add if present else self.plant.faults.discard)(name)

    def __enter__(self) -> Self:
        started: Future[Callable[[], object]] = Future()
        self._thread = Thread(target=lambda: asyncio.run(self._serve(started)), daemon=True)
        self._thread.start()
        self._stop = started.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._thread.join()

    async def _serve(self, started: Future[Callable[[], object]]) -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        try:
            data = SimData(BASE, values=self._registers.image(), datatype=DataType.REGISTERS)
            device = SimDevice(self._unit_id, simdata=[data], action=self._access)
            server: Any = ModbusTcpServer(device, address=(HOST, self.port))
            await server.serve_forever(background=True)
        except Exception as error:
            taken = ServiceError(f"the simulator cannot listen on {HOST}:{self.port}: choose a free port above 1023")
            started.set_exception(taken if isinstance(error, RuntimeError) else error)
            return
        self.port = server.transport.sockets[0].getsockname()[1]
        started.set_result(lambda: loop.call_soon_threadsafe(stop.set))
        await stop.wait()
        await server.shutdown()

    async def _access(
        self, _function: int, _first: int, address: int, _count: int, registers: list[int], values: Any
    ) -> ExcCodes | None:
        if "offline" in self.plant.faults:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if values is not None:
            return None if self._registers.write(address, values) else ExcCodes.ILLEGAL_VALUE
        image = self._registers.image()
        registers[: len(image)] = image
        return None
