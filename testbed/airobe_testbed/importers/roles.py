"""What the user names in a meter export: columns, or kinds of rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

from airobe_core.errors import InputError
from airobe_core.tables import words
from airobe_core.tables.formats import Column, Format, UnsettledError, exactly, key
from airobe_core.tables.matching import dated_columns, time_columns, value_indexes
from airobe_core.tables.rows import MOST_KINDS, text_columns
from airobe_core.tables.sheet import Sheet, listed, quoted
from airobe_core.tables.units import POWER

FLAGS = "--load, --pv, --import, --export or --net"
KINDS_MEND = f", or name a kind of row in place of a column with {FLAGS}"
NUMBER = re.compile(r"[-+]?[0-9][0-9., ]*(e[-+]?[0-9]+)?\s*([km]?wh?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """The columns, kinds of rows or Home Assistant entities named for each role. Several are added up."""

    load_kw: tuple[str, ...] = ()
    pv_kw: tuple[str, ...] = ()
    import_kw: tuple[str, ...] = ()
    export_kw: tuple[str, ...] = ()
    net_kw: tuple[str, ...] = ()

    def named(self) -> list[tuple[str, str]]:
        return [(role.name, name) for role in fields(self) for name in getattr(self, role.name)]


def named_columns(roles: Roles, units: Mapping[str, str]) -> tuple[Column, ...]:
    """One for each name, in the order of `Roles.named`."""
    if sum(map(bool, (roles.load_kw, roles.import_kw or roles.export_kw, roles.net_kw))) > 1:
        raise InputError("--load, --net and --import with --export each give the load; use only one of them")
    if len({name.strip().casefold() for _, name in roles.named()}) < len(roles.named()):
        raise InputError("a column is named twice; give each one role, once")
    # Alone, a negative load or import may be a net flow.
    signed = {"export_kw", "pv_kw", "import_kw" if roles.export_kw else "", "load_kw" if roles.pv_kw else ""}
    return tuple(
        Column(role, exactly(name), POWER, units.get(key(name), units.get("")), either_sign=role in signed)
        for role, name in roles.named()
    )


def located(sheet: Sheet, format: Format, roles: Roles, value: str | None) -> Format:
    """The format of `named_columns`, with each name that is no header looked for among the cells."""
    columns = []
    for column, (_, name) in zip(format.columns, roles.named(), strict=True):
        indexes = value_indexes(sheet.header, column)
        exact = [index for index in indexes if sheet.header[index] == name] or [
            index
            for index in indexes
            if _with_signs(POWER.split(sheet.header[index])[0]) == _with_signs(name)
        ]
        if len(indexes) > 1 and len(exact) == 1:  # "A+" and "A-" have one key
            columns.append(replace(column, header=_only(sheet.header, exact[0])))
        elif indexes:
            columns.append(column)
        else:
            where = _kind_of_row(sheet, name)
            columns.append(replace(column, header=_value_header(sheet, format, value), where=where))
    return replace(format, columns=tuple(columns))


def _only(header: list[str], index: int) -> str:
    """The pattern for this column alone: with its number, if others have its key."""
    keys = [key(name) for name in header]
    number = keys[: index + 1].count(keys[index]) if keys.count(keys[index]) > 1 else ""
    return f"{exactly(header[index])}{number}"


def with_unit_column(sheet: Sheet, format: Format) -> Format:
    """Taking each row's unit from the column of units, if the values are one column that states none."""
    indexes = {index for column in format.columns for index in value_indexes(sheet.header, column)}
    if format.unit_column or len(indexes) != 1 or POWER.split(sheet.header[indexes.pop()])[1]:
        return format
    for index, texts in text_columns(sheet).items():
        units = [text for text in texts if (found := POWER.split(text))[1] and not key(found[0])]
        name = sheet.header[index]
        # A lone W is also the status of a true value in German exports.
        if name and units and (words.says(f"{words.UNIT}|.*unit.*", name) or set(map(key, units)) != {"w"}):
            return replace(format, unit_column=exactly(name))
    return format


def contents(sheet: Sheet) -> str:
    """What could be named, for a message."""
    kinds = (
        f"; {quoted(sheet.header[index])} has {listed(sorted(texts), 8)}"
        for index, texts in text_columns(sheet).items()
        if 1 < len(texts - {""}) <= 30
    )
    return f"the columns are {listed(sheet.header, 30)}{''.join(list(kinds)[:3])}"


def _kind_of_row(sheet: Sheet, name: str) -> tuple[str, str]:
    few = [(header, set(cells)) for header, cells in zip(sheet.header, sheet.columns, strict=True) if header]
    few = sorted((pair for pair in few if len(pair[1]) <= MOST_KINDS), key=lambda pair: -len(pair[1]))
    for spelled in (_with_signs, key, lambda text: key(POWER.split(text)[0])):
        for header, texts in few:
            found = sorted(text for text in texts if text and spelled(text) == spelled(name))
            if len(set(map(_with_signs, found))) == 1:
                return exactly(header), "|".join(map(re.escape, found))
    raise InputError(
        f"{sheet.path}: no column and no kind of row is called {quoted(name)}; {contents(sheet)}"
    )


def _with_signs(text: str) -> str:
    """A key that still tells "+A" from "-A"."""
    return re.sub(r"[^\w+-]", "", text.casefold())


def _value_header(sheet: Sheet, format: Format, value: str | None) -> str:
    """The column of numbers that kinds of rows share."""
    if value:
        if not any(key(value) == key(name) for name in sheet.header):
            raise InputError(f"{sheet.path}: --value {quoted(value)} is no column; {contents(sheet)}")
        return exactly(value)
    times = dated_columns(sheet)
    times += time_columns(sheet, replace(format, time=".*", clock=None)) if times else []
    numeric = [
        name
        for index, (name, cells) in enumerate(zip(sheet.header, sheet.columns, strict=True))
        if any(NUMBER.fullmatch(cell.strip()) for cell in cells[:5000])
        and (index not in times or words.says(words.VALUE, name))
    ]
    named = [name for name in numeric if name and words.says(words.VALUE, POWER.split(name)[0])]
    varied = [name for name in numeric if len(set(sheet.columns[sheet.header.index(name)])) > 3]
    for names in ([name for name in named if name in varied], named, varied):
        if len(names) == 1:
            return exactly(names[0])
    candidates = listed(named or varied or sheet.header)
    raise UnsettledError(f"{sheet.path}: {candidates} could each hold the values; choose with --value")
