"""Finds, reads and writes the models of a SunSpec device."""

import logging
from threading import RLock

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from connectors.equipment.sunspec.block import END, MARKER, Block
from controller.errors import ServiceError

BASES = (40000, 0, 50000)
MOST_REGISTERS = 125
MOST_MODELS = 200
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure: check unit_id",
    6: "busy",
    10: "the gateway has no such unit: check unit_id",
    11: "the device behind the gateway is silent: check unit_id",
}

# Each failure is raised and reported here. pymodbus would log it again on every poll, with a dump of frames.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class NoSuchRegisterError(ServiceError):
    """Unlike a device that is only busy, this says something about its map."""


class Link:
    """One connection, shared by all who use the host, since some devices accept only one."""

    def __init__(self, host: str, port: int, timeout_seconds: float) -> None:
        self.address = f"{host}:{port}"
        self._client = ModbusTcpClient(host, port=port, timeout=timeout_seconds, retries=0)
        self._lock = RLock()

    def exchange(self, unit_id: int, address: int, count: int = 0, values: list[int] | None = None) -> list[int]:
        """Reads `count` holding registers, or writes `values`."""
        with self._lock:
            try:
                try:
                    reply = self._request(unit_id, address, count, values)
                except (ConnectionException, ConnectionError):  # devices drop connections that they think idle
                    self.close()
                    reply = self._request(unit_id, address, count, values)
            except (ModbusException, OSError, ValueError):
                self.close()
                raise ServiceError(
                    f"no Modbus answer from unit {unit_id} at {self.address}: check host, port and unit_id, "
                    "and that no other client holds the device's only connection"
                ) from None
        if reply.isError() or (values is None and len(reply.registers) != count):
            why = EXCEPTIONS.get(reply.exception_code, f"exception {reply.exception_code}")
            action = "read" if values is None else "write"
            error = NoSuchRegisterError if reply.exception_code in (2, 3) else ServiceError
            raise error(f"unit {unit_id} at {self.address} refuses to {action} register {address} ({why})")
        return list(reply.registers)

    def _request(self, unit_id: int, address: int, count: int, values: list[int] | None) -> ModbusPDU:
        if values is None:
            return self._client.read_holding_registers(address, count=count, device_id=unit_id)
        return self._client.write_registers(address, values, device_id=unit_id)

    def close(self) -> None:
        with self._lock:
            self._client.close()  # type: ignore[no-untyped-call]


class Device:
    def __init__(self, link: Link, unit_id: int) -> None:
        self._link, self._unit_id = link, unit_id
        self.name = f"SunSpec unit {unit_id} at {link.address}"
        self._places: dict[int, tuple[int, int]] = {}

    def models(self) -> dict[int, tuple[int, int]]:
        """The address and length of the first model of each kind."""
        if not (places := self._places):
            places = self._places = self._scan()
        return places

    def first(self, *models: int) -> Block | None:
        found = self.models()
        return next((self.read(model) for model in models if model in found), None)

    def read(self, model: int) -> Block:
        address, length = self._place(model)
        if model == 701:
            length = min(length, MOST_REGISTERS)  # the rest is only an alarm's text
        registers: list[int] = []
        try:
            while (left := length - len(registers)) > 0:
                registers += self._link.exchange(self._unit_id, address + len(registers), min(left, MOST_REGISTERS))
            if registers[0] != model:
                raise ServiceError(f"{self.name} has moved model {model}")
        except ServiceError:
            self._places = {}  # new firmware can bring a new map
            raise
        return Block(registers)

    def write(self, block: Block, name: str, value: float) -> None:
        try:
            registers = block.encode(name, value)
        except ValueError as error:
            raise ServiceError(f"{self.name}: {error}") from None
        self._link.exchange(self._unit_id, self._place(block.model)[0] + block.points[name].offset, values=registers)

    def _place(self, model: int) -> tuple[int, int]:
        if (place := self.models().get(model)) is None:
            raise ServiceError(f"{self.name} has no model {model}")
        return place

    def _scan(self) -> dict[int, tuple[int, int]]:
        places: dict[int, tuple[int, int]] = {}
        address = self._base() + len(MARKER)
        for _ in range(MOST_MODELS):
            try:
                model, length = self._link.exchange(self._unit_id, address, 2)
            except NoSuchRegisterError:
                break  # some devices end their list with one register, or with none
            if model in (END, 0) or address + length + 4 > 0xFFFF:
                break
            places.setdefault(model, (address, length + 2))
            address += length + 2
        return places

    def _base(self) -> int:
        for base in BASES:
            try:
                if self._link.exchange(self._unit_id, base, 2) == MARKER:
                    return base
            except NoSuchRegisterError:
                continue
        raise ServiceError(
            f"{self.name} shows no SunSpec map: check unit_id, and that the device is up with SunSpec on"
        )


class Devices:
    """Hands out one `Device` for each unit, over one `Link` for each host."""

    def __init__(self) -> None:
        self._links: dict[tuple[str, int], Link] = {}
        self._devices: dict[tuple[str, int, int], Device] = {}

    def get(self, host: str, port: int, unit_id: int, timeout_seconds: float) -> Device:
        link = self._links.setdefault((host, port), Link(host, port, timeout_seconds))
        return self._devices.setdefault((host, port, unit_id), Device(link, unit_id))

    def close(self) -> None:
        for link in self._links.values():
            link.close()
