"""A CSV or xlsx file as columns of text under a header."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

from airobe_core.errors import InputError
from airobe_core.textfiles import MEGABYTE, decode, read_bytes

MAX_BYTES = 100 * MEGABYTE
MAX_ROWS = 2_000_000
MAX_CELLS = 12_000_000
MAX_COLUMNS = 500
HEADER_WITHIN_ROWS = 100
UNIT_ROWS = 6  # of a header that has several
_LONGEST_HEADER = 20_000
_COMMENT = re.compile(r"#(?!#{3}|N/A|VALUE|REF)")  # not what a spreadsheet shows for a broken cell
_NUMERIC = re.compile(r"^\W*[0-9]|[0-9]{2}")
_ZONE_NAME = re.compile(r"[A-Za-z/_ ]+\([-+][0-9:]+\)")  # "Europe/Paris (+02:00)", among the units
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed",
}

IsHeader: TypeAlias = Callable[[list[str]], bool]
Rows: TypeAlias = Iterable[tuple[int, list[str]]]  # each with its line number


class NoHeaderError(InputError):
    """No row is the header that was looked for. The caller knows the mend."""

    def __init__(self, path: Path, *grids: list[list[str]], problem: str = "") -> None:
        self.grids = grids  # the first rows, by each delimiter or of each worksheet
        self.rows = [row for grid in grids for row in grid]
        likeliest = max(self.rows, key=_count_words, default=[])
        problem = problem or "the columns needed are not in this file"
        found = f"{problem}; the likeliest header is {listed(likeliest)}"
        super().__init__(f"{path}: {found if any(likeliest) else 'the file is empty'}")


@dataclass(frozen=True)
class Sheet:
    path: Path
    layout: str  # for people: "UTF-8, semicolons"
    titles: list[list[str]]  # the rows above the header
    header: list[str]
    columns: list[list[str]]
    lines: Sequence[int]
    comma_separated: bool = False
    units: list[str] = field(default_factory=list)  # see `with_unit_rows`
    remarks: list[str] = field(default_factory=list)  # what was left out on the way here
    across: bool = False  # the file has a day to a row or to a column

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        return [column[row].strip() for column in self.columns]

    def only_rows(self, rows: Sequence[int]) -> "Sheet":
        columns = [[column[row] for row in rows] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def with_unit_rows(self, count: int | None = None) -> "Sheet":
        """With the rows of units and kinds that some exports put under the header moved to `units`."""
        if self.units:
            return self
        rows = [self.row(row) for row in range(min(UNIT_ROWS, len(self.lines)))]
        if count is None:
            count = next((n for n, row in enumerate(rows) if any(map(_is_data, row))), len(rows))
        units = [" ".join(row[index] for row in rows[:count]).strip() for index in range(len(self.header))]
        columns = [column[count:] for column in self.columns] if count else self.columns
        return replace(self, columns=columns, lines=self.lines[count:], units=units)

    def no_values(self) -> InputError:
        return InputError(f"{self.path}: there are no values under the header; export a period with data")


def _is_data(cell: str) -> bool:
    return bool(_NUMERIC.search(cell)) and not _ZONE_NAME.fullmatch(cell)


def quoted(text: str) -> str:
    """A user's text, safe and short enough for a message."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listed(texts: Iterable[str], most: int = 15) -> str:
    texts = [text for text in texts if text]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + rest or "empty cells"


def is_wordy(row: list[str]) -> bool:
    """Whether a row could be a header: several cells, and no number."""
    return sum(map(bool, row)) > 1 and not any(re.match(r"\W*[0-9]", cell) for cell in row)


def open_sheet(path: Path, is_header: IsHeader) -> Sheet:
    """The table under the first row that `is_header` accepts, whatever its encoding and delimiter."""
    return sheet_from(path, read_bytes(path, MAX_BYTES), is_header)


def sheet_from(path: Path, content: bytes, is_header: IsHeader) -> Sheet:
    """The same for bytes that are at hand, such as a message's. `path` only names them."""
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(path, content, is_header)
    for mark, kind in _OTHER_KINDS.items():
        if content.startswith(mark):
            raise InputError(f"{path}: this is {kind}; save the table as CSV or xlsx")
    # Digits and our own headers are the same in every Windows code page.
    text, encoding = decode(path, content, "Windows-1252")
    if text.count("\n") > MAX_ROWS + HEADER_WITHIN_ROWS:
        raise _too_large(path)
    return _from_lines(path, text.rstrip("\n").split("\n"), encoding, is_header)


def _from_lines(path: Path, lines: list[str], encoding: str, is_header: IsHeader) -> Sheet:
    tried: dict[str, list[list[str]]] = {delimiter: [] for delimiter in _DELIMITERS}
    for index, line in enumerate(lines[:HEADER_WITHIN_ROWS]):
        for delimiter, name in _DELIMITERS.items():
            header = _cells(line, delimiter)
            tried[delimiter].append(header)
            if len(header) > 1 and is_header(_narrow(path, header)):
                titles = [_cells(title, delimiter) for title in lines[:index]]
                sheet = Sheet(path, f"{encoding}, {name}", titles, header, [], [], delimiter == ",")
                return _with_body(sheet, lines[index + 1 :], index + 2, delimiter)
    if re.match(r"\s*(<|[{\[]\s*(\"|\{|$))", lines[0]):
        raise InputError(f"{path}: this is JSON, XML or a web page, and not a table; save it as CSV or xlsx")
    raise NoHeaderError(path, *tried.values())


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _narrow(path: Path, row: list[str]) -> list[str]:
    if len(row) > MAX_COLUMNS:
        raise InputError(f"{path}: more than the limit of {MAX_COLUMNS} columns; remove those not needed")
    return row


def _with_body(sheet: Sheet, lines: list[str], first_line: int, delimiter: str) -> Sheet:
    path, header = sheet.path, sheet.header
    width, text = len(header), delimiter.join(lines)
    if max(len(lines) * width, text.count(delimiter)) > MAX_CELLS:
        raise _too_large(path)
    if '"' in text or "#" in text or not all(header) or {x.count(delimiter) for x in lines} != {width - 1}:
        return _with_rows(sheet, _parse(path, lines, first_line, delimiter))
    cells = text.split(delimiter)  # nothing is quoted or ragged, which is several times faster
    columns = [cells[index::width] for index in range(width)]
    return replace(sheet, columns=columns, lines=range(first_line, first_line + len(lines)))


def _parse(path: Path, lines: list[str], first_line: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    uncommented = ("" if _COMMENT.match(line) else line for line in lines)
    # Only a quote left open, which swallows the rest of the file, reaches into the line added here.
    reader = csv.reader(chain(uncommented, [""]), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for row in reader:
            if reader.line_num > len(lines) and row:
                raise csv.Error
            yield line, row
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quote is never closed, or a cell is far too long; mend the line"
        ) from None


def _with_rows(sheet: Sheet, rows: Rows) -> Sheet:
    path, width = sheet.path, len(sheet.header)
    named = max(index for index, name in enumerate(sheet.header) if name) + 1
    remarks, blank = [], False
    cells: list[str] = []
    lines: list[int] = []
    for line, row in rows:
        if not any(row):
            blank = True
            continue
        blank = blank and not _NUMERIC.match(row[0])  # titles may follow it
        if len(row) > named and _overflows(row, named, width):
            if blank and lines and is_wordy(row):
                remarks.append(f"another table, from line {line} on, is left out")
                break
            raise InputError(
                f"{path}, line {line}: has more cells than the header's {named}; name every column, "
                "and with decimal commas use semicolons between the cells"
            )
        cells += row if len(row) == width else (row + [""] * width)[:width]
        lines.append(line)
        if len(cells) > MAX_CELLS or len(lines) > MAX_ROWS:
            raise _too_large(path)
    return replace(sheet, columns=[cells[i::width] for i in range(width)], lines=lines, remarks=remarks)


def _overflows(row: list[str], named: int, width: int) -> bool:
    """Whether a row has more than the named cells. Only a time may stand under an empty header."""
    extra = [cell for cell in row[named:width] if not re.search(r"\w[-/.]\w+[-/.]\w", cell)]
    return any(cell.strip() for cell in (*extra, *row[width:]))


def _from_workbook(path: Path, content: bytes, is_header: IsHeader) -> Sheet:
    from airobe_core.tables.workbook import worksheets

    found: list[Sheet] = []
    tried: list[list[list[str]]] = []
    for name, rows in worksheets(path, content):
        titles: list[list[str]] = []
        for _, row in islice(rows, HEADER_WITHIN_ROWS):
            if any(row) and is_header(_narrow(path, row)):
                found.append(_with_rows(Sheet(path, f"sheet {quoted(name)}", titles, row, [], []), rows))
                break
            titles.append(row)
        tried.append(titles)
    if len(found) > 1:
        names = " and ".join(sheet.layout for sheet in found[:2])
        raise InputError(f"{path}: both {names} hold such a table; keep one, or save it as CSV")
    if not found:
        raise NoHeaderError(path, *tried)
    return found[0]


def _count_words(row: list[str]) -> tuple[int, int]:
    return sum(bool(re.match(r"[^\W\d]", cell)) for cell in row), len(row)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; export a shorter period"
    )
