"""The SunSpec models and points that airobe uses."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from airobe_agent.devices.driver import NoValue
from airobe_agent.devices.modbus.numbers import NumberType, decode_scale, decode_value, encode, size


class Point(NamedTuple):
    """One value of a model. Offsets count from the register after the model's id and length."""

    name: str
    offset: int
    kind: NumberType = "uint16"
    scale_offset: int | None = None


COMMON, NAMEPLATE, SETTINGS, CONTROLS, STORAGE, MPPT = 1, 120, 121, 123, 124, 160
DER_AC, DER_CAPACITY, DER_CONTROLS, DER_STORAGE, DER_DC, BATTERY = 701, 702, 704, 713, 714, 802

# Where several models give the same quantity, the first that a device has is used.
INVERTER_W = dict.fromkeys((101, 102, 103), Point("W", 12, "int16", 13))
INVERTER_W |= dict.fromkeys((111, 112, 113), Point("W", 20, "float32"))
INVERTER_W[DER_AC] = Point("W", 8, "int16", 114)
METER_W = dict.fromkeys((201, 202, 203, 204), Point("W", 16, "int16", 20))
METER_W |= dict.fromkeys((211, 212, 213, 214), Point("W", 26, "float32"))
SOC_PCT = {
    STORAGE: Point("ChaState", 6, "uint16", 20),
    DER_STORAGE: Point("SoC", 2, "uint16", 6),
    BATTERY: Point("SoC", 9, "uint16", 54),
}
RATED_W = [
    (SETTINGS, Point("WMax", 0, "uint16", 20)),
    (NAMEPLATE, Point("WRtg", 1, "uint16", 2)),
    (DER_CAPACITY, Point("WMax", 24, "uint16", 43)),
    (DER_CAPACITY, Point("WMaxRtg", 0, "uint16", 43)),
]
BATTERY_W = Point("W", 45, "int16", 61)

STORAGE_W = Point("WChaMax", 0, "uint16", 16)
STORAGE_MODE = Point("StorCtl_Mod", 3)
OUT_PCT = Point("OutWRte", 10, "int16", 23)
IN_PCT = Point("InWRte", 11, "int16", 23)
STORAGE_TIMER = Point("InOutWRte_RvrtTms", 13)
GRID_CHARGING = Point("ChaGriSet", 15)

SETPOINT_ON = Point("WSetEna", 20)
SETPOINT_MODE = Point("WSetMod", 21)
SETPOINT_W = Point("WSet", 22, "int32", 53)
SETPOINT_PCT = Point("WSetPct", 26, "int16", 54)
SETPOINT_ON_AFTER = Point("WSetEnaRvrt", 28)
SETPOINT_TIMER = Point("WSetRvrtTms", 29, "uint32")


class LimitPoints(NamedTuple):
    """A model's output limit. The last two, where it has them, are what its timer reverts to."""

    on: Point
    percent: Point
    timer: Point
    on_after: Point | None = None
    percent_after: Point | None = None


LIMITS = {
    CONTROLS: LimitPoints(
        Point("WMaxLim_Ena", 7), Point("WMaxLimPct", 3, "uint16", 21), Point("WMaxLimPct_RvrtTms", 5)
    ),
    DER_CONTROLS: LimitPoints(
        Point("WMaxLimPctEna", 12),
        Point("WMaxLimPct", 13, "uint16", 52),
        Point("WMaxLimPctRvrtTms", 16, "uint32"),
        Point("WMaxLimPctEnaRvrt", 15),
        Point("WMaxLimPctRvrt", 14, "uint16", 52),
    ),
}

FIRST_MODULE, MODULE_SIZE = 8, 20  # of model 160
FIRST_PORT, PORT_SIZE = 18, 25  # of model 714
PV_PORT, STORAGE_PORT = 0, 1


@dataclass(frozen=True)
class Place:
    """Where a model is."""

    unit_id: int
    model: int
    address: int  # of the register after the id and length
    length: int


@dataclass(frozen=True)
class Block:
    """A model's registers as read at one time, so that values and scale factors belong together."""

    place: Place
    words: list[int]

    def get(self, point: Point) -> float | None:
        """The point's value, or None if the device does not implement it."""
        words = self.words[point.offset : point.offset + size(point.kind)]
        scale = self._scale(point)
        if len(words) < size(point.kind) or scale is None:
            return None
        number = decode_value(words, point.kind)
        return None if number is None else number * scale

    def need(self, point: Point) -> float:
        """The point's value, or NoValue."""
        number = self.get(point)
        if number is None:
            raise self._lacks(point)
        return number

    def encode(self, point: Point, number: float) -> list[int]:
        """The registers that give the point this value."""
        scale = self._scale(point)
        if scale is None:
            raise self._lacks(point)
        return encode(number / scale, point.kind)

    def has(self, point: Point, number: float) -> bool:
        """Whether the point has this value, as nearly as it can."""
        return self.words[point.offset : point.offset + size(point.kind)] == self.encode(point, number)

    def text(self, offset: int, count: int) -> str:
        """The printable text in so many registers."""
        words = self.words[offset : offset + count]
        text = struct.pack(f">{len(words)}H", *words).split(b"\0")[0].decode(errors="replace")
        return "".join(filter(str.isprintable, text)).strip()

    def modules_w(self) -> dict[str, float | None]:
        """Model 160: the DC power of each input, by its name in lower case, less any number."""
        starts = range(FIRST_MODULE, len(self.words) - MODULE_SIZE + 1, MODULE_SIZE)
        names = {at: self.text(at + 1, 8).lower().rstrip(" 0123456789") for at in starts}
        return {name: self.get(Point("DCW", at + 11, "uint16", 2)) for at, name in names.items()}

    def ports(self, kind: int) -> list[Point]:
        """Model 714: the DC power points of the ports of one kind."""
        starts = range(FIRST_PORT, len(self.words) - PORT_SIZE + 1, PORT_SIZE)
        return [Point("DCW", at + 12, "int16", 15) for at in starts if self.words[at] == kind]

    def _scale(self, point: Point) -> float | None:
        if point.scale_offset is None:
            return 1.0
        return decode_scale(self.words[point.scale_offset]) if point.scale_offset < len(self.words) else None

    def _lacks(self, point: Point) -> NoValue:
        return NoValue(f"SunSpec model {self.place.model} has no value for {point.name}")
