"""JSON and XML as sheets of text, so that the one table reader can take them."""

import json
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from airobe_core.errors import InputError
from airobe_core.tables import words
from airobe_core.tables.finding import find_table, first_fit
from airobe_core.tables.formats import Format, UnsettledError
from airobe_core.tables.matching import BLOCK
from airobe_core.tables.sheet import MAX_CELLS, MAX_COLUMNS, NoHeaderError, Sheet, quoted
from airobe_core.tables.times import is_time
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


def document_sheet(path: Path, document: Any) -> Sheet:
    sheet = sheet_of(path, "JSON", find_records(path, document))
    if not sheet.lines:
        raise InputError(f"{path}: holds no list of values; export a period with data")
    return replace(sheet, titles=stated_units(document)).with_unit_rows(0)


def stated_units(value: Any, depth: int = _DEEPEST_LIST) -> list[list[str]]:
    """The units that a document states outside its records, as a sheet's titles."""
    if isinstance(value, list) and len(value) == 1:
        return stated_units(value[0], depth - 1) if depth else []
    items = value.items() if depth and isinstance(value, dict) else ()
    own = [
        ["unit", _text(text)]
        for name, text in items
        if isinstance(text, str) and words.says(words.UNIT, name)
    ]
    return own + [title for _, inner in items for title in stated_units(inner, depth - 1)]


def find_records(path: Path, document: Any, areas: Container[str] = ()) -> list[Record]:
    """The rows of a document: its lists of objects, or its lists of values side by side, or itself.

    Where there are several lists, each row gets its list's key and the texts that stand beside that list.
    A key among `areas` is kept even for the only list.
    """
    lists = list(_lists_of_records(document, (), {}))
    filled = [each for each in lists if each.records]
    filled = [each for each in filled if _is_dated({**each.labels, **each.records[0]})] or filled
    if len(filled) == 1 and _is_dated(filled[0].records[0]):
        area = next((name for name in filled[0].keys if name.upper() in areas), None)
        return [{BLOCK: area, **record} for record in filled[0].records] if area else filled[0].records
    if filled or not isinstance(document, dict):
        keys = [set(level) for level in zip_longest(*(each.keys for each in filled))]
        return [
            {**each.labels, **({BLOCK: name} if name else {}), **record}
            for each in filled
            for name in [" ".join(k for k, level in zip(each.keys, keys, strict=False) if len(level) > 1)]
            for record in each.records
        ]
    columns = {name: values for name, values in document.items() if isinstance(values, list)}
    if len({len(values) for values in columns.values()}) > 1:
        shortest = min(columns, key=lambda name: len(columns[name]))
        raise InputError(f"{path}: the list {quoted(shortest)} is shorter than the others; fill it with null")
    if columns or lists:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return [document]


@dataclass(frozen=True)
class _List:
    keys: tuple[str, ...]  # on the way to it
    labels: Record  # the texts on that way
    records: list[Record]


def _lists_of_records(value: Any, keys: tuple[str, ...], labels: Record) -> Iterator[_List]:
    if len(keys) > _DEEPEST_LIST or not isinstance(value, dict | list):
        return
    if isinstance(value, list):
        yield from _of_list(value, keys, labels)
    elif (
        value and all(map(is_time, islice(value, 3))) and not any(isinstance(v, list) for v in value.values())
    ):
        yield _List(keys, labels, [_flat({"time": time, "value": each}) for time, each in value.items()])
    elif keys and (records := _side_by_side(value)):
        yield _List(keys, labels, records)
    else:
        texts = {
            name: text
            for name, text in value.items()
            if isinstance(text, str) and _is_label(name, text, keys)
        }
        for name, inner in value.items():
            yield from _lists_of_records(inner, (*keys, name), {**labels, **texts})


def _of_list(values: list[Any], keys: tuple[str, ...], labels: Record) -> Iterator[_List]:
    objects = [each for each in values if isinstance(each, dict)]
    inner = [found for each in objects[:20] for found in _lists_of_records(each, (*keys, ""), {})]
    if any(each.records and (len(each.records) > 22 or _is_dated(each.records[0])) for each in inner):
        for each in objects:  # meters or days, each with its own list
            dates = {name: text for name, text in each.items() if isinstance(text, str) and is_time(text)}
            for found in _lists_of_records(each, (*keys, ""), labels):
                undated = len(found.records) > 22 and not _is_dated(found.records[0])
                yield replace(found, labels={**found.labels, **dates}) if undated else found
    elif objects or not values:
        yield _List(keys, labels, [_flat(each) for each in objects])
    elif all(isinstance(each, list) and len(each) == 2 for each in values) and is_time(_text(values[0][0])):
        yield _List(keys, labels, [{"time": time, "value": each} for time, each in values])


def _side_by_side(value: Record) -> list[Record]:
    columns = {name: cells for name, cells in value.items() if isinstance(cells, list) and cells}
    even = len(columns) > 1 and len({len(cells) for cells in columns.values()}) == 1
    if not even or not _is_dated({name: cells[0] for name, cells in columns.items()}):
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_label(name: str, text: str, keys: tuple[str, ...]) -> bool:
    """Not a summary such as a mean price, which could be taken for the values."""
    is_id = bool(re.search("(id|Id|ID|code|Code|number|Number)$", name))
    return bool(keys) and (is_id or not re.match(r"[-+]?[0-9]", text))


def _is_dated(record: Record) -> bool:
    return any(isinstance(text, str) and is_time(text) for text in record.values())


def _flat(record: Record) -> Record:
    """The values of inner objects count as the record's own; with both names, where one is not enough."""
    inner = {outer: value for outer, value in record.items() if isinstance(value, dict)}
    if not inner:
        return record
    uses = Counter([*record, *(name for value in inner.values() for name in value)])
    lifted = {
        name if uses[name] == 1 else f"{outer}.{name}": each
        for outer, value in inner.items()
        for name, each in value.items()
    }
    return {name: value for name, value in record.items() if name not in inner} | lifted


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
    try:
        sheet = source.with_unit_rows(0) if isinstance(source, Sheet) else find_table(path, source, formats)
        if format := first_fit(sheet, formats):
            return sheet, format
        raise NoHeaderError(path, [sheet.header])
    except NoHeaderError as error:
        if not any(map(any, error.rows)):
            raise InputError(f"{path}: this is empty; export it again") from None
        raise UnsettledError(f"{error}. {mend}") from None
