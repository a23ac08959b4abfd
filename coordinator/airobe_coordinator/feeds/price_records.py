"""The records in price services' JSON and XML replies."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from airobe_coordinator.feeds.areas import EIC_CODES
from airobe_coordinator.feeds.records import (
    MAX_RECORDS,
    Record,
    find_records,
    load_json,
    load_xml,
    sheet_of,
    stated_units,
)
from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S, from_iso, to_iso
from airobe_core.tables.notices import Notes
from airobe_core.tables.sheet import Sheet, quoted

QUARTER_HOURS_SINCE_S = from_iso("2025-09-30T22:00:00Z")  # the coupled auction's first day of them
_STEPS_S = {"PT5M": 300, "PT15M": 900, "PT30M": 1800, "PT60M": HOUR_S, "PT1H": HOUR_S}


class NoPrices(InputError):
    """A well-formed reply without prices, as before they are published."""

    def __init__(self, path: Path, what: str = "holds no prices; export a period that is published") -> None:
        super().__init__(f"{path}: {what}")


class Rejected(InputError):
    def __init__(self, path: Path, explanation: str) -> None:
        super().__init__(f"{path}: this is ENTSO-E's refusal, {quoted(explanation)}; mend the request")
        self.explanation = explanation


def json_sheet(path: Path, content: bytes, notes: Notes) -> Sheet:
    document = load_json(path, content)
    match document:
        case {"multiAreaEntries": list(entries)} | {"multiIndexEntries": list(entries)}:
            records = list(_nord_pool(path, document, entries, notes))
        case {"data": {"viewer": {"homes": list(homes)}}}:
            records = _tibber(path, homes)
        case _:
            records = find_records(path, document, EIC_CODES)
    match document:
        case {"next": str(), "results": _}:
            notes.doubt("this is one page of several; the reply's `next` leads to the rest")
        case {"total": str(total), "records": _} if total.isdecimal() and float(total) > len(records):
            notes.doubt(f"this is one page of {total} records; ask with limit=0 for all of them")
    if not records:
        raise NoPrices(path)
    return replace(sheet_of(path, "JSON", records), titles=stated_units(document))


def _nord_pool(path: Path, reply: Record, entries: list[Any], notes: Notes) -> Iterator[Record]:
    if "Preliminary" in str(reply.get("areaStates")):
        notes.doubt("Nord Pool calls these prices preliminary")
    for number, entry in enumerate(entries, 1):
        match entry:
            case {"deliveryStart": start, "deliveryEnd": end, "entryPerArea": dict(prices)}:
                row = {"deliveryStart": start, "deliveryEnd": end, "currency": reply.get("currency")}
                yield from ({**row, "area": area, "entryPerArea": price} for area, price in prices.items())
            case _:
                raise InputError(
                    f"{path}, entry {number}: lacks deliveryStart, deliveryEnd or entryPerArea; "
                    "save the reply unchanged"
                )


def _tibber(path: Path, homes: list[Any]) -> list[Record]:
    """Where several homes have prices, each counts as an area."""
    priced = {}
    for number, home in enumerate(homes, 1):
        match home:
            case {"currentSubscription": dict(subscription)} if records := find_records(path, subscription):
                name = str(home.get("appNickname") or home.get("id") or number)
                priced[f"{name} {number}" if name in priced else name] = records
    if len(priced) == 1:
        return next(iter(priced.values()))
    return [{**record, "area": name} for name, records in priced.items() for record in records]


@dataclass(frozen=True)
class _Period:
    start_s: int
    end_s: int
    step_s: int
    amounts: dict[int, str]  # by position, from 1
    repeats: bool  # curve type A03 leaves out a point that equals the one before
    labels: tuple[tuple[str, str], ...]


def a44_sheet(path: Path, content: bytes, notes: Notes) -> Sheet:
    """ENTSO-E's price document, one row for each step of each period."""
    root = load_xml(path, content)
    if root.tag == "Acknowledgement_MarketDocument":
        reason = _field(root, "Reason/text")
        raise NoPrices(path) if "No matching data" in reason else Rejected(path, reason)
    if _field(root, "type") != "A44":
        raise InputError(f"{path}: this XML is not ENTSO-E's price document; ask it for documentType A44")
    periods = []
    for number, series in enumerate(root.iterfind("TimeSeries"), 1):
        if _field(series, "contract_MarketAgreement.type") in ("", "A01"):
            place = f"{path}, TimeSeries {number}"
            periods += [_period(place, series, period) for period in series.iterfind("Period")]
        else:
            notes.doubt("series that are not day-ahead, such as intraday auctions, are left out")
    if not periods:
        raise NoPrices(path)
    if sum((period.end_s - period.start_s) // period.step_s for period in periods) > MAX_RECORDS:
        raise InputError(f"{path}: more than the limit of {MAX_RECORDS:,} prices; export a shorter period")
    return sheet_of(path, "XML", _in_one_resolution(periods, notes))


def _field(element: Element, name: str) -> str:
    return (element.findtext(name) or "").strip()


def _period(place: str, series: Element, period: Element) -> _Period:
    step_s = _STEPS_S.get(resolution := _field(period, "resolution"))
    if step_s is None:
        raise InputError(f"{place}: the resolution is {quoted(resolution)}; use {', '.join(_STEPS_S)}")
    try:
        start_s, end_s = (int(from_iso(_field(period, f"timeInterval/{edge}"))) for edge in ("start", "end"))
        to_iso(start_s), to_iso(end_s)
    except (ValueError, OverflowError):
        raise InputError(f"{place}: timeInterval needs a start and an end like 2025-06-01T22:00Z") from None
    count = (end_s - start_s) // step_s
    amounts: dict[int, str] = {}
    for point in period.iterfind("Point"):
        position = _field(point, "position")
        if (
            not re.fullmatch("[0-9]{1,9}", position)
            or not 1 <= int(position) <= count
            or int(position) in amounts
        ):
            raise InputError(
                f"{place}: position {quoted(position)} comes twice or is not from 1 to {count}; "
                "save the reply unchanged"
            )
        amounts[int(position)] = _field(point, "price.amount")
    labels = {
        "area": _field(series, "in_Domain.mRID"),
        "currency": _field(series, "currency_Unit.name"),
        "unit": _field(series, "price_Measure_Unit.name"),
        "sequence": _field(series, "classificationSequence_AttributeInstanceComponent.position") or "1",
    }
    repeats = _field(series, "curveType") == "A03"
    return _Period(start_s, max(start_s, end_s), step_s, amounts, repeats, tuple(labels.items()))


def _in_one_resolution(periods: list[_Period], notes: Notes) -> Iterator[Record]:
    """Where a time comes in two resolutions, the one in which the coupled auction traded it."""
    if len({period.step_s for period in periods}) == 1:
        yield from (row for period in periods for _, row in _rows(period))
        return
    finest_s = min(period.step_s for period in periods)
    steps_s = defaultdict(set)  # the resolutions in which each moment of each series is given
    for period in periods:
        for time_s in range(period.start_s, period.end_s, finest_s):
            steps_s[period.labels, time_s].add(period.step_s)
    overlaps = set()
    for period in periods:
        for start_s, row in _rows(period):
            moments_s = range(start_s, start_s + period.step_s, finest_s)
            given_s = {period.step_s}.union(*(steps_s[period.labels, time_s] for time_s in moments_s))
            traded_s = (min if start_s >= QUARTER_HOURS_SINCE_S else max)(given_s)
            if period.step_s == traded_s:
                yield row
            else:
                overlaps.add(traded_s // 60)
    for minutes in sorted(overlaps):
        notes.doubt(f"of two resolutions for one day, the coupled auction's {minutes} minutes is read")


def _rows(period: _Period) -> Iterator[tuple[int, Record]]:
    amount, labels = "", dict(period.labels)
    for position, start_s in enumerate(range(period.start_s, period.end_s, period.step_s), 1):
        amount = period.amounts.get(position, amount if period.repeats else "")
        times = {"start": to_iso(start_s), "end": to_iso(start_s + period.step_s)}
        yield start_s, {**times, "price.amount": amount, **labels}
