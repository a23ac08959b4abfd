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
_LONGEST_HEADER = 20_000
_COMMENT = re.compile(r"#(?!#{3}|N/A|VALUE|REF)")  # not what a spreadsheet shows for a broken cell
_NUMERIC = re.compile(r"^\W*[0-9]|[0-9]{2}")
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

    def __init__(self, path: Path, rows: Iterable[list[str]], lacking: str = "") -> None:
        self.rows = list(rows)
        likeliest = max(self.rows, key=_count_words, default=[])
        problem = f"no column holds {lacking}" if lacking else "the columns needed are not in this file"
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
    units: list[str] = field(default_factory=list)  # see `with_unit_row`

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def with_unit_row(self) -> "Sheet":
        """With the row of units that some exports put under the header moved to `units`."""
        row = [column[0].strip() if column else "" for column in self.columns]
        if not any(row) or any(_NUMERIC.search(cell) for cell in row):
            return replace(self, units=[""] * len(row))
        return replace(self, columns=[column[1:] for column in self.columns], lines=self.lines[1:], units=row)

    def no_values(self) -> InputError:
        return InputError(f"{self.path}: there are no values under the header; export a period with data")


def quoted(text: str) -> str:
    """A user's text, safe and short enough for a message."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listed(texts: Iterable[str], most: int = 15) -> str:
    texts = [text for text in texts if text]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + rest or "empty cells"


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
    tried = []
    for index, line in enumerate(lines[:HEADER_WITHIN_ROWS]):
        for delimiter, name in _DELIMITERS.items():
            header = _cells(line, delimiter)
            tried.append(header)
            if len(header) > 1 and is_header(_narrow(path, header)):
                titles = [_cells(title, delimiter) for title in lines[:index]]
                columns, numbers = _body(path, lines[index + 1 :], index + 2, delimiter, header)
                return Sheet(path, f"{encoding}, {name}", titles, header, columns, numbers, delimiter == ",")
    raise NoHeaderError(path, tried)


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _narrow(path: Path, row: list[str]) -> list[str]:
    if len(row) > MAX_COLUMNS:
        raise InputError(f"{path}: more than the limit of {MAX_COLUMNS} columns; remove those not needed")
    return row


def _body(
    path: Path, lines: list[str], first_line: int, delimiter: str, header: list[str]
) -> tuple[list[list[str]], Sequence[int]]:
    width, text = len(header), delimiter.join(lines)
    if max(len(lines) * width, text.count(delimiter)) > MAX_CELLS:
        raise _too_large(path)
    if '"' in text or "#" in text or not all(header) or {x.count(delimiter) for x in lines} != {width - 1}:
        return _gather(path, _parse(path, lines, first_line, delimiter), header)
    cells = text.split(delimiter)  # nothing is quoted or ragged, which is several times faster
    return [cells[index::width] for index in range(width)], range(first_line, first_line + len(lines))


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


def _gather(path: Path, rows: Rows, header: list[str]) -> tuple[list[list[str]], list[int]]:
    width = len(header)
    named = max(index for index, name in enumerate(header) if name) + 1
    cells: list[str] = []
    lines: list[int] = []
    for line, row in rows:
        if not any(row):
            continue
        if len(row) > named and any(cell.strip() for cell in row[named:]):
            raise InputError(
                f"{path}, line {line}: has more cells than the header's {named}; name every column, "
                "and with decimal commas use semicolons between the cells"
            )
        cells += row if len(row) == width else (row + [""] * width)[:width]
        lines.append(line)
        if len(cells) > MAX_CELLS or len(lines) > MAX_ROWS:
            raise _too_large(path)
    return [cells[index::width] for index in range(width)], lines


def _from_workbook(path: Path, content: bytes, is_header: IsHeader) -> Sheet:
    from airobe_core.tables.workbook import worksheets

    found: list[Sheet] = []
    tried: list[list[str]] = []
    for name, rows in worksheets(path, content):
        titles: list[list[str]] = []
        for _, row in islice(rows, HEADER_WITHIN_ROWS):
            if any(row) and is_header(_narrow(path, row)):
                found.append(Sheet(path, f"sheet {quoted(name)}", titles, row, *_gather(path, rows, row)))
                break
            titles.append(row)
        tried += titles
    if len(found) > 1:
        names = " and ".join(sheet.layout for sheet in found[:2])
        raise InputError(f"{path}: both {names} hold such a table; keep one, or save it as CSV")
    if not found:
        raise NoHeaderError(path, tried)
    return found[0]


def _count_words(row: list[str]) -> tuple[int, int]:
    return sum(bool(re.match(r"[^\W\d]", cell)) for cell in row), len(row)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; export a shorter period"
    )
