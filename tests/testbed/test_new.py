"""`airobe new`."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import airobe
from airobe_testbed.cli import app
from support.programs import run

TIMES = pd.date_range("2025-01-06", periods=24 * 12, freq="h", tz="UTC", name="time")
FLAGS = ["--timezone", "UTC", "--battery-kwh", "10", "--out", "my home"]


@pytest.fixture
def new(tmp_path, monkeypatch):
    """Runs it on an export of 1 kW that lacks some hours."""
    monkeypatch.chdir(tmp_path)

    def command(*flags, missing=()):
        pd.DataFrame({"Import (kWh)": 1.0, "Export (kWh)": 0.0}, TIMES).assign(
            **{"Import (kWh)": 1 + 0.5 * (-1) ** np.arange(len(TIMES))}
        ).drop(TIMES[list(missing)]).to_csv("meter.csv")
        return CliRunner().invoke(app, ["new", "meter.csv", *FLAGS, *flags], catch_exceptions=False)

    return command


def test_three_commands_lead_from_an_export_with_a_gap_to_a_report(new, tmp_path):
    result = new("--tariff", "0.30, 0:30-5:30=0.10", missing=range(250, 254))
    assert "filled with an estimate (4 times" in result.stderr
    printed = next(line for line in result.stdout.splitlines() if "&&" in line)
    for command, flags in zip(printed.split("&&"), (["--days", "1"], []), strict=True):
        assert run(*shlex.split(command), *flags).returncode == 0
    assert (tmp_path / "my home/run/report.html").exists()
    summary = json.loads((tmp_path / "my home/run/summary.json").read_text())
    assert (summary["slot_minutes"], summary["start"]) == (30, "2025-01-10T00:00:00Z")
    assert summary["baselines"]["idle"] == pytest.approx(24 * 0.3 - 5 * 0.2)
    assert summary["cost"] < 0.8 * summary["baselines"]["idle"]
    with pytest.raises(airobe.InputError, match="may hold your edits"):
        new("--tariff", "0.3")


@pytest.mark.parametrize(
    ("gap", "start", "days"), [(range(48, 130), "01-12", 6), (range(216, 260), "01-09", 6)]
)
def test_the_run_avoids_a_long_gap(new, gap, start, days):
    result = new("--tariff", "0.3, sat-mon=0.1", missing=gap)
    assert ("are left out" in result.stderr) == (gap.start > 200)
    community = airobe.backtest("my home/scenario.toml", strategy="idle").community
    assert (f"{community.index[0]:%m-%d}", len(community)) == (start, 24 * days)
    assert ((community.import_price == 0.1) == community.index.day_of_week.isin([5, 6, 0])).all()


@pytest.mark.parametrize(("currency", "warnings"), [("GBP", 1), ("JPY", 0)])
def test_a_tariff_in_cents_is_pointed_out(new, caplog, currency, warnings):
    new("--tariff", "32", "--currency", currency)
    assert caplog.text.count("write 0.32 for 32 cents") == warnings


def test_a_price_file_gets_its_fees_and_bounds_the_run(new):
    pd.DataFrame({"Price (SEK/MWh)": 400.0}, TIMES[: 24 * 9]).to_csv("spot.csv")
    new("--prices", "spot.csv", "--import-fee", "0.6", "--vat-pct", "25")
    result = airobe.backtest("my home/scenario.toml", strategy="idle")
    assert result.community[["import_price", "export_price"]].mean().tolist() == pytest.approx([1.25, 0.4])
    assert (result.summary["currency"], result.community.index[-1]) == ("SEK", TIMES[24 * 9 - 1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "either --tariff"),
        (["--tariff", "0,30"], "decimal points"),
        (["--tariff", "0.3, night=0.1"], "not a period"),
        (["--tariff", "0.3, 0:10-5=0.1"], "quarter-hour"),
        (["--tariff", "0.3", "--vat-pct", "0.25"], "--vat-pct: VAT is in percent"),
        (["--tariff", "0.3", "--timezone", "Mars"], "--timezone"),
    ],
)
def test_bad_flags_are_explained_and_write_nothing(new, flags, message, tmp_path):
    with pytest.raises(airobe.InputError, match=message):
        new(*flags)
    assert not list(tmp_path.glob("my home/*"))
