"""Numbers in Modbus registers."""

import math
import struct
from collections.abc import Sequence
from typing import Literal

from airobe_agent.devices.driver import DeviceError

NumberType = Literal["int16", "uint16", "int32", "uint32", "float32"]
WordOrder = Literal["big", "little"]

FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
# What SMA, SunSpec and others put in a register that has no value.
NO_VALUE = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}
HUGE = 1e30  # SolarEdge's mark is the largest negative float


def size(kind: NumberType) -> int:
    """How many registers a number takes."""
    return struct.calcsize(FORMATS[kind]) // 2


def in_order(words: list[int], word_order: WordOrder) -> list[int]:
    """From the device's order to the most significant first, or back."""
    return words if word_order == "big" else words[::-1]


def decode(words: Sequence[int], kind: NumberType) -> float:
    """From registers, the most significant first."""
    return float(struct.unpack(FORMATS[kind], struct.pack(f">{len(words)}H", *words))[0])


def decode_value(words: Sequence[int], kind: NumberType) -> float | None:
    """The same, but None for the marks that stand for no value."""
    number = decode(words, kind)
    return number if abs(number) < HUGE and number != NO_VALUE.get(kind) else None


def decode_scale(word: int) -> float | None:
    """The factor that a scale-factor register stands for: ten to its power."""
    exponent = decode([word], "int16")
    return 10**exponent if abs(exponent) <= 10 else None


def encode(number: float, kind: NumberType) -> list[int]:
    """To registers. Whole numbers are cut toward zero, so that a command never asks for more."""
    try:
        packed = struct.pack(FORMATS[kind], number if kind == "float32" else math.trunc(round(number, 6)))
    except (struct.error, OverflowError):
        raise DeviceError(f"{number:g} does not fit in {kind}; check the type, unit and scale") from None
    return list(struct.unpack(f">{size(kind)}H", packed))
