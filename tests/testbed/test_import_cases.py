"""Small synthetic files in the shapes of public exports, through the commands that people would type."""

import csv
import json
from pathlib import Path

import pytest
import typer
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_core.errors import InputError
from airobe_testbed.commands.importing import app

CASES = Path(__file__).parents[1] / "cases" / "files"
EXPECTED = json.loads((CASES / "expected.json").read_bytes())
COMMAND = typer.main.get_command(app)
PIECES = [
    b"",
    b"\n",
    b",",
    b";",
    b'"',
    b"0",
    b"9",
    b"-",
    b"x",
    b"\n\nTotal\n",
    b"[]",
    b"{}",
    b"null",
    b"1e999",
]


def run_import(case, file, out):
    COMMAND.main([word.format(file=file, out=out) for word in case["command"][1:]], standalone_mode=False)


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_an_export_is_read_as_it_is(tmp_path, case):
    out = tmp_path / "out.csv"
    run_import(case, CASES / case["file"], out)
    rows = {row["time"]: row for row in csv.DictReader(out.read_text().splitlines())}
    assert len(rows) == case["rows"]
    assert all(all(row.values()) for row in rows.values())
    for time, column, value in case["checks"]:
        assert float(rows[time][column]) == pytest.approx(value)


@settings(max_examples=100, deadline=None)
@given(
    st.sampled_from(EXPECTED),
    st.lists(
        st.tuples(st.integers(0, 1500), st.sampled_from([0, 1, 9, 99_999]), st.sampled_from(PIECES)),
        max_size=3,
    ),
)
def test_a_damaged_export_is_read_or_refused_by_name(tmp_path_factory, case, edits):
    content, folder = (CASES / case["file"]).read_bytes(), tmp_path_factory.getbasetemp()
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    (folder / "damaged").write_bytes(content)
    try:
        run_import(case, folder / "damaged", folder / "out.csv")
    except InputError as error:
        assert str(error).startswith(str(folder / "damaged"))
    else:
        assert "inf" not in (folder / "out.csv").read_text()
