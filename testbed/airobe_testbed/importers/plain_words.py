"""A meter export whose headers are the plain words for load, PV, import and export."""

import re

from airobe_core.tables import words
from airobe_core.tables.formats import ANY_TIME, Column, Format, UnsettledError
from airobe_core.tables.matching import dated_columns, fits, sample
from airobe_core.tables.sheet import Sheet, listed, quoted
from airobe_core.tables.units import POWER, names_currency
from airobe_testbed.importers.roles import FLAGS, NUMBER, Roles

_WORDS = {
    "load": words.LOAD,
    "consumption": words.CONSUMPTION,
    "pv": words.PV,
    "import": words.IMPORT,
    "export": words.EXPORT,
}
ANY_WORD = Format("plain words", (Column("load_kw", words.flow("|".join(_WORDS.values())), POWER),))
_MEANINGS = {"load": "the load", "pv": "PV", "import": "the import", "export": "the export"}
_METER = re.compile(r"^.{0,80}[0-9]{8}.{0,80} - ")  # its number, before the name of what it measures
# The roles that tell the whole net demand, the most telling first.
_WHOLE = (("load", "pv"), ("import", "export", "pv"), ("import", "export"))


def plain_roles(sheet: Sheet) -> tuple[Roles, list[str]] | None:
    """The roles that the headers name, and notices of what was assumed. None if they name none."""
    numeric, found = _numeric_columns(sheet), dict[str, list[str]]()
    for name in numeric:
        for role, pattern in _WORDS.items():
            if words.says(words.flow(pattern), POWER.split(_METER.sub("", name))[0]):
                found.setdefault(role, []).append(name)
    if not found:
        if fits(sheet.header, ANY_WORD) and not numeric:
            raise sheet.no_values()
        return None
    if (used := found.pop("consumption", None)) and (meant := _consumption_role(sheet, used, found)):
        found[meant] = used
    chosen = next((roles for roles in _WHOLE if set(roles) <= set(found)), tuple(found))
    for role in chosen:
        if len(found[role]) > 1:
            raise _unsettled(sheet, f"{listed(found[role])} could each be {_MEANINGS[role]}")
    names = {role: found[role][0] for role in chosen}
    unread = [name for name in numeric if name not in names.values()]
    if chosen not in _WHOLE:
        # Half a meter is believed only where no other column could be the other half.
        first, *others = names.values()
        others += [
            name
            for name in unread
            if not _is_money(name) and (has_unit(sheet, name) or not has_unit(sheet, first))
        ]
        if others:
            raise _unsettled(sheet, f"it is not clear what {listed([first, *others])} are to each other")
    taken = ", ".join(f"{quoted(name)} as {_MEANINGS[role]}" for role, name in names.items())
    notices = [f"going by the headers, this takes {taken}; {FLAGS} names other roles"]
    notices += [f"not read: {listed(unread)}"] if unread else []
    return Roles(**{f"{role}_kw": (name,) for role, name in names.items()}), notices


def has_unit(sheet: Sheet, name: str) -> bool:
    index = sheet.header.index(name)
    texts = (name, *sheet.units[index : index + 1], sample(sheet.columns[index]))  # JSON has no row of units
    return any(POWER.split(text)[1] for text in texts)


def _is_money(name: str) -> bool:
    return names_currency(name) or words.says(r"(unit)?(cost|price)s?", POWER.split(name)[0])


def _consumption_role(sheet: Sheet, used: list[str], found: dict[str, list[str]]) -> str | None:
    """It is whichever of the load and the import no other column is."""
    if "load" in found:
        return None
    if "export" not in found or "import" in found:
        return "load"
    if "pv" in found:
        raise UnsettledError(
            f"{sheet.path}: beside both PV and export, {listed(used)} may be the load or the import; "
            "name the columns with --load and --pv, or with --import, --export and --pv"
        )
    return "import"


def _numeric_columns(sheet: Sheet) -> list[str]:
    dated = dated_columns(sheet)
    timely = "|".join([ANY_TIME, words.CLOCK, *words.DATE_PARTS])
    return [
        name
        for index, (name, cells) in enumerate(zip(sheet.header, sheet.columns, strict=True))
        if name and index not in dated and not words.says(timely, name)
        if any(NUMBER.fullmatch(cell.strip()) for cell in cells)
    ]


def _unsettled(sheet: Sheet, problem: str) -> UnsettledError:
    return UnsettledError(f"{sheet.path}: {problem}; name the columns with {FLAGS}")
