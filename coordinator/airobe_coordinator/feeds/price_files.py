"""Prices from any file or reply that `price_formats` describes."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from airobe_coordinator.feeds.areas import EIC_CODES, area_name, area_of_header
from airobe_coordinator.feeds.omie import OMIE, is_omie, omie_sheet
from airobe_coordinator.feeds.price_formats import (
    AREA,
    BY_UNIT,
    OURS,
    PUBLISHERS,
    REMARKS,
    Publisher,
    named,
    plain_table,
)
from airobe_coordinator.feeds.price_records import NoPrices, a44_sheet, json_sheet
from airobe_coordinator.feeds.records import choose_format, is_json, is_xml
from airobe_coordinator.feeds.tariff import QUARTER_S
from airobe_core.errors import InputError
from airobe_core.tables.formats import Options, UnsettledError, exactly, key
from airobe_core.tables.matching import find
from airobe_core.tables.notices import Notes
from airobe_core.tables.numbers import MISSING
from airobe_core.tables.reader import Imported, read_sheet
from airobe_core.tables.rows import rows_where, text_columns
from airobe_core.tables.sheet import MAX_BYTES, Sheet, listed, quoted
from airobe_core.tables.units import PRICE, names_currency
from airobe_core.textfiles import read_bytes
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)

_CURRENCY = re.compile(r"(?<![A-Z])(EUR|DKK|SEK|NOK|GBP|PLN|CZK|HUF|RON|BGN|CHF|USD)(?![A-Z])")
_MEND = "Name them with --time and with --column or --area, or use the header time,import_price,export_price"


@dataclass(frozen=True)
class PriceChoices:
    """One field for each flag that a refusal can name."""

    area: str | None = None
    currency: str | None = None  # where the file has several; None: EUR
    sequence: int = 1  # of a day's auctions at ENTSO-E; 1 is the coupled one
    time: str | None = None
    column: str | None = None
    options: Options = field(default_factory=Options)
    clock: str | None = None  # the hour, where `time` holds only the date


def read_spot_prices(path: Path, area: str | None = None, timezone: str | None = None) -> TimeTable:
    """`import_price` and `export_price` per kWh, in the file's own resolution."""
    imported = read_price_file(path, PriceChoices(area, options=Options(timezone)))
    for doubt in imported.notes.doubts:
        log.warning("%s: %s", path, doubt)
    return imported.table


def read_price_file(path: Path, choices: PriceChoices) -> Imported:
    return parse_prices(read_bytes(path, MAX_BYTES), path, choices, exported=True)


def parse_prices(content: bytes, name: Path | str, choices: PriceChoices, exported: bool = False) -> Imported:
    """Both price columns hold the spot price, unless the table is one of ours and has its own two.

    Only an `exported` file's span can show that its times are ends: a live source may begin at any hour.
    """
    path, notes = Path(name), Notes()
    to_sheet = json_sheet if is_json(content) else a44_sheet if is_xml(content) else None
    source = to_sheet(path, content, notes) if to_sheet else content
    clock = exactly(choices.clock) if choices.clock else None
    plain = plain_table(choices.time, choices.column, choices.area)
    plain = replace(plain, clock=clock, marks=None if exported and not to_sheet else "start")
    publishers = [*(each for each in PUBLISHERS if _may_be(each, choices)), plain]
    if not to_sheet and is_omie(content):
        source, publishers = omie_sheet(path, content), [OMIE]
    ours = OURS if choices.time is None else replace(OURS, time=exactly(choices.time), clock=clock)
    formats = [*(() if choices.column else (ours,)), *(publisher.format() for publisher in publishers)]
    sheet, format = choose_format(path, source, formats, _MEND)
    sheet = _one_sequence(rows_where(sheet, choices.options.where), choices.sequence, notes)
    sheet, currency = _one_currency(
        _with_area_names(_with_area_column(sheet, choices.area)), choices.currency
    )
    if format.name != ours.name:
        publisher = next(
            each
            for each in publishers
            if each.format().columns == format.columns and each.name == format.name
        )
        header = _price_header(sheet, publisher, choices, notes)
        format, currency = (
            replace(format, columns=publisher.format(header).columns),
            _currency_in(header) or currency,
        )
    area = area_name(choices.area) if choices.area else None
    imported = read_sheet(sheet, format, replace(choices.options, series=area, where=()))
    imported.notes.doubts.extend(notes.doubts)
    table = imported.table
    if "price" in table.columns:
        table = replace(
            table, columns=dict.fromkeys(("import_price", "export_price"), table.columns["price"])
        )
    elif "export_price" not in table.columns:
        table = replace(table, columns={**table.columns, "export_price": np.full(len(table), np.nan)})
    return replace(imported, table=table, currency=imported.currency or currency)


def _may_be(publisher: Publisher, choices: PriceChoices) -> bool:
    """Naming the time column does not change the zone that a publisher keeps it in."""
    if choices.time is None:
        return True
    return bool(publisher.timezone and not choices.clock and re.fullmatch(publisher.time, key(choices.time)))


def refuse_unpriced_export(imported: Imported, name: Path | str, mend: str) -> None:
    """What export earns cannot be guessed from a retail price."""
    if np.isnan(imported.table.columns["export_price"]).all():
        raise InputError(f"{name}: has no export_price; add that column, or give a fixed one with {mend}")


def in_quarters(imported: Imported, name: Path | str, currency: str) -> TimeTable:
    """As a live feed keeps them, once sure that they are not in another currency."""
    if imported.currency not in (None, currency):
        mend = "set exchange_rate under [prices]" if imported.currency == "EUR" else "convert them"
        raise InputError(f"{name}: the prices are in {imported.currency}, not in {currency}; {mend}")
    return imported.table.resampled(QUARTER_S)


def _currency_in(header: str) -> str | None:
    found = _CURRENCY.search(header.upper().replace("PRICE", " "))
    return found[0] if found else None


def _price_header(sheet: Sheet, publisher: Publisher, choices: PriceChoices, notes: Notes) -> str:
    """The one column that holds the price: by its name, else by area, else by currency."""
    names = _matching(sheet.header, named(choices.column) if choices.column else publisher.prices)
    if not names:
        raise UnsettledError(
            f"{sheet.path}: found no such price; pass --column, one of {listed(sheet.header)}"
        )
    if choices.area and find(sheet.header, AREA) is None:
        names = _of_area(sheet, names, choices.area, notes)
    names = [name for name in names if _currency_in(name) == (choices.currency or "EUR")] or names
    if len(names) > 1:
        raise UnsettledError(f"{sheet.path}: {listed(names)} could each be the price; choose with --column")
    cells = sheet.columns[sheet.header.index(names[0])]
    if all(cell.strip().lower() in MISSING for cell in cells):
        raise NoPrices(sheet.path)
    if {cells[0].strip().lower(), cells[-1].strip().lower()} & MISSING:
        notes.doubt("the first or the last row has no price; such rows are left out")
    if remark := REMARKS.get(key(names[0])):
        notes.doubt(remark)
    return names[0]


def _matching(header: list[str], patterns: Sequence[str]) -> list[str]:
    """The headers that match, with or without their unit, the first pattern that any does."""
    spelled = {name: (key(name), key(PRICE.split(name)[0])) for name in header}
    for pattern in patterns:
        names = [name for name in header if any(re.fullmatch(pattern, each) for each in spelled[name])]
        if names := [name for name in names if pattern != BY_UNIT or names_currency(name)]:
            return names
    return []


def _of_area(sheet: Sheet, names: list[str], area: str, notes: Notes) -> list[str]:
    """In a table with a column for each area, that area's."""
    word = re.compile(rf"(?<![a-z0-9]){re.escape(area)}(?![a-z0-9])", re.IGNORECASE)
    areas = {name: area_of_header(name) for name in names}
    if own := [name for name in names if areas[name] == area_name(area)]:
        return own
    if own := [name for name in names if word.search(name)]:
        return own
    if any(areas.values()) or any(re.search(r"(?<![A-Z])(SE|NO|DK)[1-5]", name.upper()) for name in names):
        raise InputError(
            f"{sheet.path}: no column is for {quoted(area)}; choose from {listed(names)} with --area"
        )
    notes.doubt(f"the file names no area, so nothing shows that its prices are those of {quoted(area)}")
    return names


def _with_area_column(sheet: Sheet, area: str | None) -> Sheet:
    """A column of areas counts as such under any name, as where they were a document's keys."""
    if find(sheet.header, AREA) is None:
        for index, texts in text_columns(sheet).items():
            names = {area_name(text) for text in texts} - {""}
            if (area and area_name(area) in names) or len(names & set(EIC_CODES)) > len(names) / 2:
                return replace(sheet, header=[*sheet.header[:index], "Area", *sheet.header[index + 1 :]])
    return sheet


def _with_area_names(sheet: Sheet) -> Sheet:
    """Areas in one spelling. ENTSO-E's older exports name theirs as the header of an empty column."""
    header, columns = list(sheet.header), list(sheet.columns)
    if (index := find(header, AREA)) is not None:
        names = {cell: area_name(cell) for cell in set(columns[index]) - {header[index]}}
        columns[index] = [names.get(cell, cell) for cell in columns[index]]
    elif (index := find(header, "bzn.+")) is not None:
        name = area_name(re.sub(r"^bzn\W*", "", header[index], flags=re.IGNORECASE))
        rows = zip(*columns, strict=True)
        columns[index] = [name if any(map(str.strip, row)) and list(row) != header else "" for row in rows]
        header[index] = "Area"
    return replace(sheet, header=header, columns=columns)


def _one_sequence(sheet: Sheet, wanted: int, notes: Notes) -> Sheet:
    """Germany and Austria have a second, earlier auction. It never stands in for the coupled one."""
    index = find(sheet.header, "sequence")
    if index is None:
        return sheet
    cells = sheet.columns[index]
    numbers = {cell: re.sub(r"\D", "", cell) or "1" for cell in set(cells)}
    others = " and ".join(sorted(set(numbers.values()) - {str(wanted)})[:5])
    if not others:
        return sheet
    rows = [row for row, cell in enumerate(cells) if numbers[cell] == str(wanted)]
    if not rows:
        raise NoPrices(
            sheet.path, f"has no prices of sequence {wanted}, only of {others}; choose with --sequence"
        )
    notes.doubt(f"sequence {wanted} is read and {others} left out; 1 is the coupled auction (see --sequence)")
    return sheet.only_rows(rows)


def _one_currency(sheet: Sheet, wanted: str | None) -> tuple[Sheet, str | None]:
    index = find(sheet.header, "currency")
    if index is None:
        return sheet, None
    cells = sheet.columns[index]
    codes = {cell: cell.strip().upper() for cell in set(cells) if re.fullmatch(r"\s*[A-Za-z]{3}\s*", cell)}
    present = sorted(set(codes.values()))
    if len(present) < 2:
        return sheet, next(iter(present), None)
    chosen = wanted or "EUR"
    if chosen not in present:
        raise UnsettledError(f"{sheet.path}: has prices in {listed(present)}; choose with --currency")
    return sheet.only_rows(
        [row for row, cell in enumerate(cells) if codes.get(cell, chosen) == chosen]
    ), chosen
