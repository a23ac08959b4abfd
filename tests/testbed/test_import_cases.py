"""Small synthetic files in the shapes of public exports, through the commands that people would type."""

import csv
import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airobe_testbed.commands.importing import app

CASES = Path(__file__).parents[1] / "cases" / "files"


@pytest.mark.parametrize("case", json.loads((CASES / "expected.json").read_bytes()), ids=lambda c: c["file"])
def test_an_export_is_read_as_it_is(tmp_path, case):
    out = tmp_path / "out.csv"
    words = [word.format(file=CASES / case["file"], out=out) for word in case["command"][1:]]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    rows = {row["time"]: row for row in csv.DictReader(out.read_text().splitlines())}
    assert len(rows) == case["rows"]
    assert all(all(row.values()) for row in rows.values())
    for time, column, value in case["checks"]:
        assert float(rows[time][column]) == pytest.approx(value)
