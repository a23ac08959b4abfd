"""JSON and XML as sheets of text, so that the one table reader can take them."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from airobe_core.errors import InputError
from airobe_core.tables.formats import Format, UnsettledError, key
from airobe_core.tables.matching import fits
from airobe_core.tables.sheet import MAX_CELLS, MAX_COLUMNS, NoHeaderError, Sheet, quoted, sheet_from
from airobe_core.textfiles import decode

MAX_RECORDS = 500_000  # fourteen years of quarter-hours
_DEEPEST_LIST = 8
_MARKS_AND_PADDING = b"\0\xef\xbb\xbf\xfe\xff"

Record = Mapping[str, Any]


@dataclass(frozen=True)
class RecordSheet(Sheet):
    def place(self, row: int) -> str:
        return f"{self.path}, record {self.lines[row]}"


def is_json(content: bytes) -> bool:
    """Also under a comment or a code fence, which the JSON parser is best at pointing out."""
    return bool(
        re.match(rb"\s*((//|```).*\s+)?(\{|\[\s*[\[\]{])", content[:1000].translate(None, _MARKS_AND_PADDING))
    )


def is_xml(content: bytes) -> bool:
    return bool(re.match(rb"\s*<", content[:1000].translate(None, _MARKS_AND_PADDING)))


def load_json(path: Path, content: bytes) -> Any:
    """Numbers stay text, for the table reader to judge."""

    def unique(pairs: list[tuple[str, Any]]) -> Record:
        if len(record := dict(pairs)) < len(pairs):
            names = sorted(name for name, _ in pairs)
            twice = next(name for index, name in enumerate(names) if name == names[index - 1])
            raise InputError(f"{path}: an object has the key {quoted(twice)} twice; keep one")
        return record

    text = decode(path, content, "Windows-1252")[0]
    try:
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not valid JSON ({error.msg}); save the whole reply, unchanged") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply; give a list of records") from None


def load_xml(path: Path, content: bytes) -> Element:
    """Tags come without their namespace, which changes with each version of a schema."""
    try:
        root: Element = fromstring(decode(path, content, "Windows-1252")[0].lstrip())
    except ParseError as error:
        raise InputError(f"{path}: not valid XML ({error}); save the whole reply, unchanged") from None
    except DefusedXmlException:
        raise InputError(f"{path}: XML that declares entities is not read; remove them") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def find_records(path: Path, document: Any) -> list[Record]:
    """The rows of a document: its lists of flat objects, or its lists of values side by side, or itself."""
    lists = list(_lists_of_records(document, _DEEPEST_LIST))
    if any(lists) or not isinstance(document, dict):
        return [record for records in lists for record in records]
    columns = {name: values for name, values in document.items() if isinstance(values, list)}
    if len({len(values) for values in columns.values()}) > 1:
        shortest = min(columns, key=lambda name: len(columns[name]))
        raise InputError(f"{path}: the list {quoted(shortest)} is shorter than the others; fill it with null")
    if columns or lists:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return [document]


def _lists_of_records(value: Any, depth: int) -> Iterator[list[Record]]:
    if depth and isinstance(value, dict):
        for inner in value.values():
            yield from _lists_of_records(inner, depth - 1)
    elif isinstance(value, list) and (not value or any(isinstance(each, dict) for each in value)):
        yield [each for each in value if isinstance(each, dict)]


def sheet_of(path: Path, layout: str, records: Iterable[Record]) -> Sheet:
    rows: list[Record] = []
    names: dict[str, Any] = {}
    for record in records:
        rows.append(record)
        names.update(record)
        if len(rows) > MAX_RECORDS or len(names) > MAX_COLUMNS or len(rows) * len(names) > MAX_CELLS:
            raise InputError(
                f"{path}: more than the limit of {MAX_RECORDS:,} records, {MAX_COLUMNS} keys or "
                f"{MAX_CELLS:,} values; export a shorter period"
            )
    columns = [[_text(row.get(name)) for row in rows] for name in names]
    header = [_text(name) for name in names]
    return RecordSheet(path, layout, [], header, columns, range(1, len(rows) + 1), comma_separated=True)


def _text(value: Any) -> str:
    # Escapes can put into JSON what no text file holds: NUL, and halves of surrogate pairs.
    if isinstance(value, str):
        return value if value.isprintable() else ascii(value.strip())[1:-1]
    return "" if value is None else f"({type(value).__name__})"


def choose_format(
    path: Path, source: Sheet | bytes, formats: Sequence[Format], mend: str
) -> tuple[Sheet, Format]:
    """The sheet of a document, or the table in CSV or xlsx bytes, and the first format that fits it."""

    def first_fit(header: list[str]) -> Format | None:
        return next((format for format in formats if fits(header, format)), None)

    try:
        sheet = (
            source if isinstance(source, Sheet) else sheet_from(path, source, lambda h: bool(first_fit(h)))
        )
        if format := first_fit(sheet.header):
            return sheet, format
        raise NoHeaderError(path, [sheet.header])
    except NoHeaderError as error:
        if not any(map(any, error.rows)):
            raise InputError(f"{path}: this is empty; export it again") from None
        raise UnsettledError(f"{error}. {mend}") from None


def only_rows(sheet: Sheet, rows: Sequence[int]) -> Sheet:
    columns = [[column[row] for row in rows] for column in sheet.columns]
    return replace(sheet, columns=columns, lines=[sheet.lines[row] for row in rows])


def exactly(header: str) -> str:
    """The pattern for a header that the user named."""
    return re.escape(key(header))
