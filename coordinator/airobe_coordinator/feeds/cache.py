"""A feed's table on disk, so that a restart needs neither the service nor a new message."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, ValidationError

from airobe_core.errors import InputError
from airobe_core.fields import LAST_TIME_S, Model, Signed
from airobe_core.textfiles import write_text
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)


class _Stored(Model):
    version: Literal[1]
    origin: str
    start_s: int = Field(ge=0, le=LAST_TIME_S)
    step_s: int = Field(gt=0)
    columns: dict[str, list[Signed | None]]


class Cache:
    """`origin` says what the values are of: a cache of another area, currency or place is not used."""

    def __init__(self, path: Path, origin: str, step_s: int, needed: Sequence[str] = ()) -> None:
        self._path = path
        self._origin = origin
        self._step_s = step_s
        self._needed = set(needed)
        self.problem: str | None = None

    def load(self) -> TimeTable | None:
        try:
            stored = _Stored.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValidationError):
            log.warning("%s is damaged or of another version; starting without it", self._path)
            return None
        even = len({len(values) for values in stored.columns.values()}) == 1
        ours = (stored.origin, stored.step_s) == (self._origin, self._step_s)
        if not (even and ours and self._needed <= stored.columns.keys()):
            return None
        columns = {name: np.array(values, dtype=np.float64) for name, values in stored.columns.items()}
        return TimeTable(stored.start_s, stored.step_s, columns)

    def save(self, table: TimeTable) -> None:
        columns = {name: values.tolist() for name, values in table.columns.items()}
        stored = _Stored.model_construct(
            version=1, origin=self._origin, start_s=table.start_s, step_s=table.step_s, columns=columns
        )
        try:
            write_text(self._path, stored.model_dump_json())  # NaN becomes null
            self.problem = None
        except InputError as error:
            self.problem = str(error)
