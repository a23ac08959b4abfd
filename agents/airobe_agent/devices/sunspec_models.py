"""Finding SunSpec models on a device, and reading the points that airobe uses."""

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple

from airobe_agent.devices.driver import DeviceError, NoValue
from airobe_agent.devices.modbus_link import MAX_READ, ModbusLink, Refused, decode, encode, size

BASES = (40_000, 0, 50_000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
MAX_MODELS = 100
NOT_IMPLEMENTED = {"int16": -0x8000, "uint16": 0xFFFF}


class Point(NamedTuple):
    """Offsets count from the register after a model's id and length."""

    name: str
    offset: int
    kind: str = "uint16"
    scale_offset: int | None = None


COMMON, NAMEPLATE, SETTINGS, CONTROLS, STORAGE, MPPT = 1, 120, 121, 123, 124, 160
INVERTER_W = dict.fromkeys((101, 102, 103), Point("W", 12, "int16", 13))
INVERTER_W |= dict.fromkeys((111, 112, 113), Point("W", 20, "float32"))
METER_W = dict.fromkeys((201, 202, 203, 204), Point("W", 16, "int16", 20))
METER_W |= dict.fromkeys((211, 212, 213, 214), Point("W", 26, "float32"))
RATED_W = {SETTINGS: Point("WMax", 0, "uint16", 20), NAMEPLATE: Point("WRtg", 1, "uint16", 2)}

LIMIT_PCT = Point("WMaxLimPct", 3, "uint16", 21)
LIMIT_TIMER = Point("WMaxLimPct_RvrtTms", 5)
LIMIT_ON = Point("WMaxLim_Ena", 7)

STORAGE_W = Point("WChaMax", 0, "uint16", 16)
STORAGE_MODE = Point("StorCtl_Mod", 3)
CHARGE_PCT = Point("ChaState", 6, "uint16", 20)
OUT_PCT = Point("OutWRte", 10, "int16", 23)
IN_PCT = Point("InWRte", 11, "int16", 23)
STORAGE_TIMER = Point("InOutWRte_RvrtTms", 13)
GRID_CHARGING = Point("ChaGriSet", 15)

FIRST_MODULE, MODULE_SIZE = 8, 20


@dataclass(frozen=True)
class Place:
    unit_id: int
    model: int
    address: int  # of the register after the id and length
    length: int


@dataclass(frozen=True)
class Block:
    """A model's registers from one request, so that values and scale factors belong together."""

    place: Place
    words: list[int]

    def get(self, point: Point) -> float | None:
        words = self.words[point.offset : point.offset + size(point.kind)]
        scale = self._scale(point)
        if len(words) < size(point.kind) or scale is None:
            return None
        number = decode(words, point.kind)
        return None if math.isnan(number) or number == NOT_IMPLEMENTED.get(point.kind) else number * scale

    def need(self, point: Point) -> float:
        number = self.get(point)
        if number is None:
            raise self._lacks(point)
        return number

    def encode(self, point: Point, number: float) -> list[int]:
        scale = self._scale(point)
        if scale is None:
            raise self._lacks(point)
        return encode(number / scale, point.kind)

    def text(self, offset: int, count: int) -> str:
        words = self.words[offset : offset + count]
        text = struct.pack(f">{len(words)}H", *words).split(b"\0")[0].decode(errors="replace")
        return "".join(filter(str.isprintable, text)).strip()

    def modules_w(self) -> dict[str, float | None]:
        """Model 160: the DC power of each input, by its name in lower case, less any number."""
        starts = range(FIRST_MODULE, len(self.words) - MODULE_SIZE + 1, MODULE_SIZE)
        names = {at: self.text(at + 1, 8).lower().rstrip(" 0123456789") for at in starts}
        return {name: self.get(Point("DCW", at + 11, "uint16", 2)) for at, name in names.items()}

    def _scale(self, point: Point) -> float | None:
        if point.scale_offset is None:
            return 1.0
        if point.scale_offset >= len(self.words):
            return None
        exponent = decode([self.words[point.scale_offset]], "int16")
        return 10**exponent if abs(exponent) <= 10 else None

    def _lacks(self, point: Point) -> NoValue:
        return NoValue(f"SunSpec model {self.place.model} has no value for {point.name}")


def discover(link: ModbusLink, unit_id: int) -> dict[int, Place]:
    """The first place of each model on a unit."""
    places: dict[int, Place] = {}
    address = _find_marker(link, unit_id) + 2
    for _ in range(MAX_MODELS):
        try:
            model, length = link.read(unit_id, address, 2)
        except Refused:  # some devices just stop, without the end mark
            break
        if model in (0, END) or address + length + 4 > END:
            break
        places.setdefault(model, Place(unit_id, model, address + 2, length))
        address += 2 + length
    return places


def fetch(link: ModbusLink, place: Place) -> Block:
    words = link.read(place.unit_id, place.address - 2, min(place.length + 2, MAX_READ))
    if words[:2] != [place.model, place.length]:
        raise DeviceError("its SunSpec models have moved; looking for them again")
    return Block(place, words[2:])


def _find_marker(link: ModbusLink, unit_id: int) -> int:
    for base in BASES:
        try:
            if link.read(unit_id, base, 2) == MARKER:
                return base
        except Refused:
            continue
    raise DeviceError(f"unit {unit_id} has no SunSpec models; check the unit id and that SunSpec is on")
