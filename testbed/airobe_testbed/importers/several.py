"""Several exports of one site: its phases or meters side by side, or periods one after another."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import to_iso
from airobe_core.tables.notices import Notes
from airobe_core.tables.reader import MOST_STEPS, Imported
from airobe_core.timetable import Floats, TimeTable


def combined(paths: Sequence[Path], parts: Sequence[Imported]) -> Imported:
    """Added up if all cover much the same time, and else joined. All have one step."""
    tables, names = [part.table for part in parts], list(parts[0].table.columns)
    start_s, end_s, step_s = min(t.start_s for t in tables), max(t.end_s for t in tables), tables[0].step_s
    for path, table in zip(paths, tables, strict=True):
        if set(table.columns) != set(names) or (table.start_s - start_s) % step_s:
            raise InputError(f"{path}: has other columns or slots than {paths[0]}; import it by itself")
    if (end_s - start_s) // step_s * len(tables) > MOST_STEPS:
        raise InputError(f"{paths[0]}: the files span over {MOST_STEPS:,} slots together; give fewer")
    spread = [table.between(start_s, end_s) for table in tables]
    values = np.array([[table.columns[name] for name in names] for table in spread])
    highest, lowest = np.fmax.reduce(values), np.fmin.reduce(values)
    differing = np.flatnonzero((highest - lowest > 1e-6).any(axis=0))
    shared_s = min(t.end_s for t in tables) - max(t.start_s for t in tables)
    notes = Notes(
        [f"{p.name}: {text}" for p, part in zip(paths, parts, strict=True) for text in part.notes.understood]
    )
    for text in (text for part in parts for text in part.notes.doubts):
        notes.doubt(text)
    if not len(differing):
        notes.doubt(
            f"the {len(paths)} files agree wherever they overlap, so they are joined and not added up"
        )
        result = highest
    elif _are_revisions(values, highest, lowest):
        notes.doubt_at(
            start_s + differing * step_s,
            f"the {len(paths)} files mostly agree, so they are joined; the last counts where they differ",
        )
        result = reduce(lambda earlier, later: np.where(np.isnan(later), earlier, later), values)
    elif shared_s > (end_s - start_s) / 2:
        notes.doubt(f"the {len(paths)} files cover the same time, so they are added up, as phases or meters")
        result = values.sum(axis=0)
    else:
        raise InputError(
            f"{paths[0]}: the files disagree at {to_iso(start_s + int(differing[0]) * step_s)}, yet cover "
            "different periods; give either one period of each phase, or several periods of one meter"
        )
    known = np.flatnonzero(~np.isnan(result).all(axis=0))
    if not len(known):
        raise InputError(f"{paths[0]}: the files have no slot in common; export one period for all")
    columns = dict(zip(names, result[:, known[0] : known[-1] + 1], strict=True))
    return replace(parts[0], table=TimeTable(start_s + int(known[0]) * step_s, step_s, columns), notes=notes)


def _are_revisions(values: Floats, highest: Floats, lowest: Floats) -> bool:
    """Two exports of one meter differ only where readings were corrected. Phases are seldom alike."""
    shared = ((~np.isnan(values)).sum(axis=0) > 1) & (highest > 0)
    alike = shared & (highest - lowest <= 1e-6)
    return bool(alike.sum() > 0.75 * shared.sum()) and len(np.unique(highest[alike])) > 3
