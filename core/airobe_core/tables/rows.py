"""What other columns say about a row: its kind, that it is a total, or that its value is not valid."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from airobe_core.errors import InputError
from airobe_core.tables import words
from airobe_core.tables.formats import key
from airobe_core.tables.notices import Notes
from airobe_core.tables.sheet import Sheet, listed, quoted
from airobe_core.timetable import Floats

MOST_KINDS = 1000
_DECIMAL = re.compile(r"\s*[-+]?[0-9]*[.,][0-9]+\s*")


def rows_where(sheet: Sheet, conditions: Sequence[str]) -> Sheet:
    """Only the rows that meet each COLUMN=TEXT."""
    for condition in conditions:
        name, equals, text = condition.partition("=")
        index = next((i for i, each in enumerate(sheet.header) if key(each) == key(name)), None)
        if index is None or not equals:
            raise InputError(
                f"{sheet.path}: --where {quoted(condition)} must be COLUMN=TEXT, "
                f"with one of {listed(sheet.header)}"
            )
        present = set(sheet.columns[index])
        # "+A" and "-A" have one key, so the exact text comes first.
        wanted = {cell for cell in present if cell.strip() == text.strip()}
        wanted = wanted or {cell for cell in present if key(cell) == key(text)}
        if not wanted:
            raise InputError(
                f"{sheet.path}: {quoted(sheet.header[index])} has no {quoted(text)}; "
                f"give --where one of {listed(sorted(present))}"
            )
        sheet = sheet.only_rows([row for row, cell in enumerate(sheet.columns[index]) if cell in wanted])
    return sheet


def text_columns(sheet: Sheet) -> dict[int, set[str]]:
    """The columns of words, each with its few texts."""
    found = {}
    for index, cells in enumerate(sheet.columns):
        wordy = not any(cell.lstrip("-+ ")[:1].isdigit() for cell in cells[:20])
        if wordy and len(texts := set(cells)) <= MOST_KINDS:
            found[index] = texts
    return found


def without_totals(
    sheet: Sheet, texts: dict[int, set[str]], rows: Sequence[int], notes: Notes
) -> Sequence[int]:
    """Without the few rows that a column calls totals."""
    for index, present in texts.items():
        if marks := {cell for cell in present if words.says(words.TOTAL, cell)}:
            kept = [row for row in rows if sheet.columns[index][row] not in marks]
            if len(rows) / 2 < len(kept) < len(rows):
                notes.doubt(f"rows marked {listed(sorted(marks))} are left out")
                rows = kept
    return rows


def without_invalid(
    sheet: Sheet, texts: dict[int, set[str]], index: int, rows: Sequence[int], cells: list[str], notes: Notes
) -> list[str]:
    """The `cells` of a column's `rows`, emptied where their status says that they are no measurements."""
    for status in _status_columns(sheet, texts, index):
        name, marks = sheet.header[status], [sheet.columns[status][row] for row in rows]
        counts = Counter(mark for mark, cell in zip(marks, cells, strict=True) if cell.strip())
        invalid = {mark for mark in counts if _is_invalid(name, mark)}
        estimated = {mark for mark in counts if words.says(words.ESTIMATED, mark)}
        for some, fate in ((invalid, "left out"), (estimated, "kept")):
            if some:
                notes.doubt(
                    f"{quoted(name)} marks {sum(counts[mark] for mark in some):,} values as "
                    f"{listed(sorted(some))}; they are {fate}"
                )
        measured = Counter(mark for mark, cell in zip(marks, cells, strict=True) if re.search("[1-9]", cell))
        zeros = {mark for mark in counts if mark not in measured} - invalid
        if zeros and measured.total() > 0.9 * sum(counts[mark] for mark in measured):
            notes.doubt(
                f"all values that {quoted(name)} marks as {listed(sorted(zeros))} are 0, and are kept; "
                f"to leave them out, pass --where {quoted(f'{name}={measured.most_common(1)[0][0]}')}"
            )
        if invalid and invalid == set(counts):
            raise InputError(
                f"{sheet.path}: {quoted(name)} marks every value as {listed(sorted(invalid))}; "
                "export a period with measurements"
            )
        cells = ["" if mark in invalid else cell for mark, cell in zip(marks, cells, strict=True)]
    return cells


def _is_invalid(header: str, mark: str) -> bool:
    if words.says(f"(is)?({words.INVALID})", header):
        return words.says("true|yes|1", mark)
    if words.says("(is)?valid", header):
        return words.says(f"false|no|0|{words.INVALID}", mark)
    # An inverter whose status is "error" really makes nothing; a reading of that quality is void.
    weak = "" if words.says("(inverter|device)?status", header) else "|bad|error|faulty?|failed|null"
    return words.says(words.INVALID + weak, mark)


def _status_columns(sheet: Sheet, texts: dict[int, set[str]], index: int) -> list[int]:
    """Those that speak of this column: by its name, as the next one after it, or as the only one."""
    keys = [key(name) for name in sheet.header]
    statuses = [
        i
        for i, name in enumerate(keys)
        if re.search(f"{words.STATUS}|^(is)?(valid|{words.INVALID})$", name)
        or any(words.says(words.VALID, cell) for cell in texts.get(i, ()))
    ]
    own, general = [], []
    for status in (each for each in statuses if each != index):
        stem = re.sub(words.STATUS, "", keys[status])
        owners = [i for i, name in enumerate(keys) if stem and stem in name and i not in statuses]
        if index in owners:
            own.append(status)
        elif not owners or all(i in texts for i in owners):
            general.append(status)
    if len({re.sub(r"\d", "", keys[status]) for status in general}) < len(general):
        general = [status for status in general if status > index][:1]
    return own or general


def why_times_repeat(sheet: Sheet, rows: Sequence[int], clock_s: Floats, used: set[int], mend: str) -> str:
    """The column that tells rows of one time apart, in words; empty if there is none."""
    repeats = len(rows) - len(np.unique(clock_s))
    candidates = []
    for index, column in enumerate(sheet.columns):
        cells = [column[row] for row in rows]
        kinds = set(cells)
        if index in used or not 1 < len(kinds) <= min(MOST_KINDS, max(2, len(rows) / 2)):
            continue
        numeric = all(cell.strip().isdecimal() for cell in kinds)
        if not any(map(_DECIMAL.fullmatch, kinds)) and (repeats > 10 or not numeric):
            left = len(rows) - len(set(zip(clock_s.tolist(), cells, strict=True)))
            candidates.append((left, numeric, len(kinds), index, sorted(kinds)))
    if not candidates or min(candidates)[0] > repeats * 0.75:
        return ""
    *_, index, kinds_ = min(candidates)
    name = sheet.header[index]
    return (
        f"rows of one time are told apart by {quoted(name)}, which has {listed(kinds_)}; "
        f"choose with --where {quoted(f'{name}={next(filter(None, kinds_))}')}{mend}"
    )
