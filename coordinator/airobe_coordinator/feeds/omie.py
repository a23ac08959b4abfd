"""OMIE's two daily price files for Spain and Portugal. Both count hours, or quarters, on Madrid's clock."""

import csv
import re
from pathlib import Path

from airobe_coordinator.feeds.price_formats import Publisher
from airobe_coordinator.feeds.price_records import NoPrices
from airobe_core.errors import InputError
from airobe_core.tables.formats import key
from airobe_core.tables.periods import is_period
from airobe_core.tables.sheet import Sheet
from airobe_core.textfiles import decode

OMIE = Publisher("OMIE", "date", ("price",), "EUR/MWh", "Europe/Madrid", day_first=True)
_HEADER = ["date", "period", "area", "price", "unit"]


def is_omie(content: bytes) -> bool:
    head = content[:1000].translate(None, b"\0\xef\xbb\xbf\xfe\xff")
    return bool(re.search(rb"(?im)^\W*(OM(IE|EL) - Mercado|MARGINALPDBC)", head))


def omie_sheet(path: Path, content: bytes) -> Sheet:
    text, encoding = decode(path, content, "Windows-1252")
    rows: list[tuple[int, list[str]]] = []
    date, periods = "", [""]
    delimiter = next((mark for mark in ";\t" if mark in text), ",")
    for line, written in enumerate(text.split("\n"), 1):
        label, *cells = (
            cell.strip() for cell in next(csv.reader([written[:20_000]], delimiter=delimiter)) or [""]
        )
        while cells and not cells[-1]:
            cells.pop()
        if re.match("om(ie|el)", key(label)):
            date = next((cell for cell in cells if re.fullmatch(r"\d\d?/\d\d?/\d{4}", cell)), "")
        elif len(cells) > 20 and not label and all(map(is_period, cells)):
            periods = cells
        elif key(label).startswith("preciomarginal"):
            if not date or len(cells) > len(periods):
                raise InputError(f"{path}, line {line}: has no date or no hours above it; download it again")
            areas = ["PT"] if "portugu" in key(label) else ["ES"] if "espa" in key(label) else ["ES", "PT"]
            unit = "".join(re.findall(r"\((.{,20})\)", label)[-1:])
            rows += [
                (line, [date, n, a, x, unit]) for a in areas for n, x in zip(periods, cells, strict=False)
            ]
        elif label[:1].isdigit():  # year;month;day;period;Portugal;Spain
            if len(cells) != 5:
                raise InputError(
                    f"{path}, line {line}: needs a date, a period and two prices; download it again"
                )
            month, day, period, *prices = cells
            pairs = zip(("PT", "ES"), prices, strict=True)
            rows += [(line, [f"{label}-{month}-{day}", period, area, price, ""]) for area, price in pairs]
    if not rows:
        raise NoPrices(path)
    columns = [list(column) for column in zip(*(cells for _, cells in rows), strict=True)]
    return Sheet(path, encoding, [], _HEADER, columns, [line for line, _ in rows])
