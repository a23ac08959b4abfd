"""The table that meter data standards are turned into: a row for each interval of each channel."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from airobe_core.errors import InputError
from airobe_core.tables.formats import Column, Format
from airobe_core.tables.sheet import MAX_CELLS, Sheet
from airobe_core.tables.units import POWER


class Reading(NamedTuple):
    meter: str
    channel: str
    start: str  # seconds since the epoch
    end: str
    value: str
    unit: str
    quality: str


MOST_READINGS = MAX_CELLS // len(Reading._fields)


def channel_sheet(
    path: Path, layout: str, readings: Iterable[tuple[int, Reading]], kind: type[Sheet]
) -> Sheet:
    """Each reading comes with its line, or its number."""
    rows = list(islice(readings, MOST_READINGS + 1))
    if len(rows) > MOST_READINGS:
        raise InputError(
            f"{path}: more than the limit of {MOST_READINGS:,} readings; export a shorter period"
        )
    if not rows:
        raise InputError(f"{path}: holds no interval readings of electricity; export a period with data")
    columns = [list(column) for column in zip(*(reading for _, reading in rows), strict=True)]
    return kind(path, layout, [], list(Reading._fields), columns, [line for line, _ in rows], True)


def channel_format(name: str, channels: Iterable[tuple[str, str]]) -> Format:
    """`channels` pairs a role with the channel that feeds it."""
    columns = (
        Column(role, "value", POWER, required=False, readings="interval", where=("channel", channel))
        for role, channel in channels
    )
    return Format(
        name, tuple(columns), "start", unit_column="unit", series="meter", series_flag="--where meter=ID"
    )
