"""One SunSpec model's registers, laid out by the definitions that pysunspec2 ships."""

import struct
from functools import cache
from typing import NamedTuple

from sunspec2 import mb
from sunspec2.device import get_model_def

MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF


class Point(NamedTuple):
    offset: int
    size: int
    type: str
    scale: str | int
    symbols: dict[int, str]


@cache
def layout(model: int) -> dict[str, Point]:
    """A model's points, without its nested groups. Offsets count from its ID register."""
    points, offset = {}, 0
    for point in get_model_def(model)["group"]["points"]:
        symbols = {symbol["value"]: symbol["name"] for symbol in point.get("symbols", ())}
        points[point["name"]] = Point(offset, point["size"], point["type"], point.get("sf", 0), symbols)
        offset += point["size"]
    return points


def registers_of(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


class Block:
    """Values are in the model's own units, with the scale factors that were read along with them."""

    def __init__(self, registers: list[int]) -> None:
        self.registers = registers
        self.model = registers[0]
        self.points = layout(self.model)

    def __getitem__(self, name: str) -> float | None:
        """None where the device does not implement the point or its scale factor."""
        point = self.points.get(name)
        if point is None or point.offset + point.size > len(self.registers):
            return None
        kind = mb.point_type_info[point.type]
        raw = kind.data_to(struct.pack(f">{point.size}H", *self.registers[point.offset : point.offset + point.size]))
        step = self.step(name)
        return round(float(raw) * step, 10) if raw is not None and kind.is_impl(raw) and step else None

    def step(self, name: str) -> float | None:
        """What one count of a point is worth."""
        scale = self.points[name].scale
        exponent = self[scale] if isinstance(scale, str) else scale
        return None if exponent is None or abs(exponent) > 10 else float(10.0**exponent)

    def symbol(self, name: str) -> str | None:
        value = self[name]
        return None if value is None else self.points[name].symbols.get(int(value))

    def flags(self, name: str) -> list[str]:
        bits = int(self[name] or 0)
        return [self.points[name].symbols.get(bit, f"bit {bit}") for bit in range(32) if bits >> bit & 1]

    def encode(self, name: str, value: float) -> list[int]:
        """Rounds towards zero, so that a command never asks for more than was decided."""
        point, step = self.points[name], self.step(name)
        if step is None:
            raise ValueError(f"{name} has no scale factor")
        try:
            return registers_of(mb.point_type_info[point.type].to_data(int(round(value / step, 6))))
        except struct.error:
            raise ValueError(f"{name} cannot hold {value:g}") from None
