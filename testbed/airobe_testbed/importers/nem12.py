"""NEM12, Australia's format for interval meter data."""

import csv
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from airobe_core.errors import InputError
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.textfiles import decode
from airobe_testbed.importers.channels import Reading, channel_format, channel_sheet

NEM12 = channel_format(
    "NEM12",
    (
        (role, f"{letter}{n}")
        for role, letter in (("import_kw", "e"), ("export_kw", "b"))
        for n in range(1, 10)
    ),
)
_QUALITY = {"A": "actual", "N": "missing", "E": "estimated", "S": "substituted", "F": "substituted"}
_OPENING = re.compile(r'(?im)^[ "]*(?:100"?\s*([,;\t])[ "]*NEM1[23]|200"?([,;\t])[ "]*\w{10}\W.*\W[km]?wh\W)')


def is_nem12(content: bytes) -> bool:
    return bool(_OPENING.search(content[:2000].translate(None, b"\0\xef\xbb\xbf\xfe\xff").decode("latin-1")))


def nem12_sheet(path: Path, content: bytes) -> Sheet:
    text, encoding = decode(path, content, "Windows-1252")
    opening = _OPENING.search(text)
    if opening is None or opening[0].upper().endswith("NEM13"):
        raise InputError(f"{path}: NEM13 holds only totals; ask for interval data, which comes as NEM12")
    first = text.count("\n", 0, opening.start())
    reader = csv.reader(text.split("\n")[first:], delimiter=opening[1] or opening[2], skipinitialspace=True)
    days: dict[tuple[str, ...], _Day] = {}
    channel: list[str] = []
    day = None
    try:
        for cells in reader:
            row = [cell.strip().removesuffix(".0") for cell in cells] or [""]
            if row[0] == "200":
                channel, day = row, None
            elif row[0] == "300":
                day = _Day(first + reader.line_num, channel, row)
                earlier = days.setdefault(day.key, day)
                days[day.key] = day if day.updated >= earlier.updated else earlier  # a revision replaces it
            elif row[0] == "400" and day:
                day.qualify(int(row[1]), int(row[2]), row[3])
            elif row[0][:1].isdigit() and row[0] not in ("100", "500", "900"):
                raise ValueError(f"{quoted(row[0])} is no record that may come here")
    except (ValueError, IndexError, csv.Error) as error:
        cause = error if isinstance(error, ValueError) else "the record is incomplete"
        raise InputError(f"{path}, line {first + reader.line_num}: {cause}; export the file again") from None
    return channel_sheet(path, encoding, (each for day in days.values() for each in day.readings()), Sheet)


class _Day:
    """A 300 record, under its 200 record. Its times are UTC+10 all year, in every state."""

    def __init__(self, line: int, channel: list[str], row: list[str]) -> None:
        if len(channel) < 9 or channel[8] not in ("1", "5", "10", "15", "30", "60"):
            raise ValueError("no 200 record above it gives the length of its intervals")
        if not re.fullmatch("(19|20)[0-9]{6}", row[1]):
            raise ValueError(f"{quoted(row[1])} is not a date like 20250213")
        count = 1440 // int(channel[8])
        self._line, self._channel, self._values = line, channel, row[2 : 2 + count]
        self._start_s = int(datetime.strptime(row[1] + "+1000", "%Y%m%d%z").timestamp())
        self.key = (channel[1], channel[4], row[1])
        quality, *rest = row[2 + count :] or [""]
        if quality[:1].upper() not in (*_QUALITY, "V"):
            raise ValueError(f"a day needs {count} values and then a quality flag")
        self._flags = [quality] * count
        self.updated = "".join(rest[2:3])

    def qualify(self, first: int, last: int, flag: str) -> None:
        if not 1 <= first <= last <= len(self._flags):
            raise ValueError(f"intervals are numbered from 1 to {len(self._flags)}")
        self._flags[first - 1 : last] = [flag] * (last - first + 1)

    def readings(self) -> Iterator[tuple[int, Reading]]:
        meter, suffix, unit, step_s = (
            self._channel[1],
            self._channel[4],
            self._channel[7],
            int(self._channel[8]) * 60,
        )
        for index, (value, flag) in enumerate(zip(self._values, self._flags, strict=True)):
            start_s, quality = self._start_s + index * step_s, _QUALITY.get(flag[:1].upper(), "")
            yield (
                self._line,
                Reading(meter, suffix, str(start_s), str(start_s + step_s), value, unit, quality),
            )
