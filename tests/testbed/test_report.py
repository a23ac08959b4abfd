import csv
import json
import shutil
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from airobe_core.errors import InputError
from airobe_testbed.report import write_report
from support.browser import fits_a_phone
from support.programs import run
from support.runs import played, small_scenario, table

MARKUP = "</script><img src=x onerror=alert(1)>"
TERMS = """
[grid]
peak_price_per_kw = 0.5
[market]
shortfall_penalty = 0.02
surplus_penalty = 0.01
"""


def bills(folder):
    with (folder / "bills.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["site", "alone", "bill"]
    return {site: (Decimal(alone), Decimal(bill)) for site, alone, bill in rows}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run with penalties, a peak charge, a fault and a hostile name, whose scenario is gone."""
    folder = tmp_path_factory.mktemp("report")
    scenario = small_scenario(folder / "scenario", test_days=2, extra=TERMS)
    scenario.write_text(scenario.read_text().replace('"School"', f'"{MARKUP}"'))
    (faults := folder / "faults.toml").write_text(
        'faults = [{ kind = "cut-link", site = "school", at_hour = 5, hours = 3 }]'
    )
    played("backtest", scenario, folder / "run", "--faults", faults, "--strategy", "day-ahead")
    shutil.rmtree(folder / "scenario")
    result = run("airobe", "report", folder / "run")
    assert (result.returncode, str(folder / "run" / "report.html") in result.stdout) == (0, True)
    return folder / "run"


def test_bills_add_up_to_the_cost_with_its_penalties_and_peak_charge(finished):
    summary, rows = json.loads((finished / "summary.json").read_text()), bills(finished)
    assert min(summary["penalties"], summary["peak_cost"]) > 0
    assert list(rows) == ["house-1", "cottage", "school"]
    assert sum(bill for _, bill in rows.values()) == Decimal(f"{summary['cost'] + summary['peak_cost']:.2f}")


def test_a_site_without_solar_or_battery_would_alone_pay_for_its_load_and_its_peak(finished):
    sites, community = table(finished / "sites.csv"), table(finished / "community.csv")
    load_kw = sites[sites.site == "cottage"].load_kw
    by_hand = (load_kw * community.import_price).sum() + 0.5 * load_kw.max()
    assert float(bills(finished)["cottage"][0]) == pytest.approx(by_hand, abs=0.01)


def test_the_page_stands_alone_draws_its_charts_and_keeps_markup_as_text(finished, page):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto((finished / "report.html").as_uri())
    expect(page.locator("figure:visible .plot > svg .area")).to_have_count(3)
    expect(page.locator("#costs")).to_contain_text("No control")
    expect(page.locator("#status")).to_contain_text("The controller knew each running slot's mean")
    assert page.get_by_role("heading", name="Saved").count() == 1
    expect(page.locator("#forecasts")).to_contain_text("All sites, solar")
    expect(page.locator("#faults")).to_contain_text("cut-link at school")
    expect(page.locator("#bills")).to_contain_text(MARKUP)
    expect(page.locator("#shown")).to_have_text("Mon 12 May to Tue 13 May")
    page.select_option("#days", "1")
    page.press("#from", "ArrowRight")
    expect(page.locator("#shown")).to_have_text("Tue 13 May")
    assert page.locator("img").count() == 0
    assert asked == [page.url]
    assert fits_a_phone(page)


def test_a_lone_site_on_self_consumption_has_no_forecasts_and_gains_nothing(tmp_path):
    scenario = small_scenario(tmp_path / "scenario", sites=["house-1"], test_days=1, slot_minutes=15)
    played("backtest", scenario, tmp_path / "run", "--strategy", "self-consumption")
    assert "Forecast quality" not in write_report(tmp_path / "run").read_text()
    ((alone, bill),) = bills(tmp_path / "run").values()
    assert alone == bill


def test_files_that_disagree_give_no_bills(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run", ignore=shutil.ignore_patterns("bills.csv"))
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"cost": summary["cost"] + 1}))
    with pytest.raises(InputError, match="the CSV files give"):
        write_report(folder)
    assert not (folder / "bills.csv").exists()


def test_a_folder_that_is_no_run_is_refused_in_plain_words(tmp_path):
    result = run("airobe", "report", tmp_path)
    assert (result.returncode, "summary.json" in result.stderr, "Traceback" in result.stderr) == (
        2,
        True,
        False,
    )
