"""Small tables written on the spot."""

import numpy as np

from airobe_core.slots import from_iso
from airobe_core.tables.formats import Column, Format, Options
from airobe_core.tables.reader import read_table
from airobe_core.tables.units import POWER

LOAD = Format("test", (Column("load_kw", "load", POWER),))


def read_text(folder, text, format=LOAD, **options):
    path = folder / "table.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(path, [format], Options(**options))


def rows(header, times, values, delimiter=","):
    return "\n".join([header, *(f"{t}{delimiter}{v}" for t, v in zip(times, values, strict=True))])


def assert_table(table, start, minutes, **columns):
    assert (table.start_s, table.step_s) == (from_iso(start), minutes * 60)
    assert list(table.columns) == list(columns)
    for name, values in columns.items():
        np.testing.assert_allclose(table.columns[name], np.array(values, dtype=float), rtol=1e-9, atol=1e-9)
