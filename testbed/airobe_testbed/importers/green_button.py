"""Green Button (ESPI), North America's XML for meter data."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from airobe_coordinator.feeds.records import RecordSheet, load_xml
from airobe_core.errors import InputError
from airobe_core.tables.sheet import Sheet, quoted
from airobe_testbed.importers.channels import Reading, channel_format, channel_sheet

GREEN_BUTTON = channel_format(
    "Green Button", (("import_kw", "delivered"), ("export_kw", "received"), ("net_kw", "net"))
)
_FLOWS = {"": "delivered", "0": "delivered", "1": "delivered", "19": "received", "4": "net"}
_UNITS = {"72": "Wh", "38": "W"}
_REGISTERS = ("1", "2", "3", "9")  # accumulation behaviours that are running totals
_GAS = ("7", "8")  # commodities
_ESTIMATES = {"8", "9", "12"}


def green_button_sheet(path: Path, content: bytes) -> Sheet:
    root = load_xml(path, content)
    if root.find(".//IntervalReading") is None and root.find(".//ReadingType") is None:
        raise InputError(
            f"{path}: this XML ({quoted(root.tag)}) is not Green Button data; export CSV, xlsx or JSON"
        )
    series: dict[tuple[str, str], dict[str, list[Reading]]] = {}
    for meter, kind, block in _blocks(path, root):
        unit = _UNITS.get(_field(kind, "uom"))
        if (
            unit
            and _field(kind, "accumulationBehaviour") not in _REGISTERS
            and _field(kind, "commodity") not in _GAS
        ):
            flow = _field(kind, "flowDirection")
            channel = _FLOWS.get(flow, f"flow direction {flow}")
            by_unit = series.setdefault((meter, channel), {})
            by_unit.setdefault(unit, []).extend(_readings(path, meter, channel, unit, kind, block))
    # Demand is another view of the energy, and the net flow is one of the two directions.
    readings = (
        reading
        for (meter, channel), by_unit in series.items()
        if channel != "net" or not {(meter, "delivered"), (meter, "received")} <= set(series)
        for reading in by_unit.get("Wh") or by_unit.get("W", [])
    )
    if any(
        channel == "net" and len({(m, "delivered"), (m, "received")} & set(series)) == 1
        for m, channel in series
    ):
        readings = (reading for reading in readings if reading.channel == "net")
    return channel_sheet(path, "XML", enumerate(readings, 1), RecordSheet)


def _field(element: Element, name: str) -> str:
    return (element.findtext(name) or "").strip()


def _links(entry: Element, relation: str) -> list[str]:
    return [
        link.get("href", "").rstrip("/") for link in entry.iterfind("link") if link.get("rel") == relation
    ]


def _blocks(path: Path, root: Element) -> Iterator[tuple[str, Element, Element]]:
    """Each interval block, with its meter and its reading type: by their links, or else by their order."""
    entries = list(root.iter("entry")) or [root]
    kinds = list(root.iter("ReadingType"))
    named = {
        link: kind
        for entry in entries
        for kind in entry.iter("ReadingType")
        for link in _links(entry, "self")
    }
    linked: dict[str, Element] = {}
    for entry in entries:
        related = _links(entry, "related")
        kind = next((named[link] for link in related if link in named), None)
        if kind is not None and entry.find(".//MeterReading") is not None:
            linked |= dict.fromkeys(
                [*related, *(f"{link}/IntervalBlock" for link in _links(entry, "self"))], kind
            )
    latest: list[Element] = []  # the types since the last block
    current = kinds[0] if len(kinds) == 1 else None
    for entry in entries:
        own = [*_links(entry, "up"), *(link.rpartition("/")[0] for link in _links(entry, "self"))]
        meter = re.search(r"UsagePoint/([^/]+)", " ".join(own))
        for element in entry.iter():
            if element.tag == "ReadingType":
                latest.append(element)
            elif element.tag == "IntervalBlock":
                current, latest = (latest[0] if len(latest) == 1 else None if latest else current), []
                kind = next((linked[link] for link in own if link in linked), current)
                if kind is None:
                    raise InputError(
                        f"{path}: nothing links an IntervalBlock to its ReadingType, which holds the unit "
                        "and the direction; download the whole file again"
                    )
                yield meter[1] if meter else "1", kind, element


def _readings(
    path: Path, meter: str, channel: str, unit: str, kind: Element, block: Element
) -> Iterator[Reading]:
    power = _field(kind, "powerOfTenMultiplier") or "0"
    for reading in block.iter("IntervalReading"):
        start, value = _field(reading, "timePeriod/start"), _field(reading, "value")
        length = _field(reading, "timePeriod/duration") or _field(kind, "intervalLength")
        if not re.fullmatch(r"[0-9]{9,10} [0-9]{1,9} -?[0-9]{1,2}", f"{start} {length} {power}"):
            raise InputError(
                f"{path}: the IntervalReading that starts at {quoted(start)} needs whole numbers for start, "
                "duration and powerOfTenMultiplier; download the file again"
            )
        quality = "estimated" if _field(reading, "ReadingQuality/quality") in _ESTIMATES else ""
        scaled = f"{value}e{power}" if value and int(power) else value
        yield Reading(meter, channel, start, str(int(start) + int(length)), scaled, unit, quality)
