"""A time zone that a file states apart from its times: in a column of its own, or in a title."""

import re
from collections.abc import Iterator
from datetime import tzinfo

from airobe_core.tables import words
from airobe_core.tables.formats import key
from airobe_core.tables.sheet import Sheet
from airobe_core.tables.zones import split_zone


def zone_apart(sheet: Sheet) -> tzinfo | None:
    """The one zone that the rows name, or else the titles."""
    for name, cells in zip(sheet.header, sheet.columns, strict=True):
        if words.says(words.ZONE, name):
            zones = {_zone_of(text) for text in set(cells) - {"", name}}
            return zones.pop() if len(zones) == 1 else None
    # A title's offset, as in "UTC+01:00", is often only that of the day of the export.
    zones = {_zone_of(text) for text in _called_zone(sheet.titles) if not re.search("[0-9]", text)} - {None}
    return zones.pop() if len(zones) == 1 else None


def _zone_of(text: str) -> tzinfo | None:
    rest, zone = split_zone(text)
    return None if key(rest) else zone


def _called_zone(titles: list[list[str]]) -> Iterator[str]:
    for row in titles:
        for index, cell in enumerate(row):
            label, _, rest = cell.partition(":")
            if words.says(words.ZONE, label):
                yield from [rest] if rest.strip() else row[index + 1 : index + 2]
