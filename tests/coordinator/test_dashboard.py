"""The server and the pages, against a real coordinator. tests/testbed has them against a simulation."""

import httpx
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families
from pydantic import ValidationError

from airobe_coordinator.books.closing import monthly_statement
from airobe_coordinator.books.rule.statement import Correction
from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.dashboard import routes
from airobe_coordinator.dashboard.pages import environment
from airobe_coordinator.dashboard.server import Dashboard
from airobe_core.errors import RunError
from airobe_core.messages import Band, Forecast, Status
from airobe_core.stores import LoadDescription, LoadReading
from support.browser import fits_a_phone
from support.dashboard import MARKUP, ODD_ID, TOKEN
from support.programs import wait_for

ROUTES = ["", "control", "site?id=house", "statement", "metrics", "static/chart.js"] + [
    f"api/v1/{route}" for route in ("overview", "sites", "site?id=house", "statement", "bills.csv")
]


@pytest.mark.parametrize("on_disk", [True, False])
def test_the_overview_has_the_flows_the_plan_and_the_day_behind_and_ahead(watch, tmp_path, on_disk):
    community = watch(tmp_path if on_disk else None).furnish()
    view = community.get("overview")
    assert view["warnings"] == []
    assert [view["now"][key] for key in ("load_kw", "grid_kw", "import_price")] == [2.5, 5.5, 0.1]
    assert view["next"][0]["action"] == "charge"
    assert "discharge" in [step["action"] for step in view["next"]]
    columns = view["series"]["columns"]
    assert view["series"]["start"] == "2025-06-09T01:00:00Z"
    assert columns["grid_kw"][20:25] == [None, 1, 1, 1, None]
    assert columns["planned_battery_kw"][23] is None
    assert [columns[f"load_{level}_kw"][24] for level in ("low", "mid", "high")] == [2, 2.5, 3]
    assert columns["protected_kw"][24] > columns["forecast_net_kw"][24]
    assert (columns["import_price"][45], columns["estimated_import_price"][44]) == (None, None)
    assert columns["estimated_import_price"][45] > 0
    savings = wait_for(lambda: community.get("overview")["savings"])
    assert savings == {"alone": 1.65, "bill": 0.9, "saving": 0.75}


def test_the_running_step_counts_only_the_energy_that_is_still_to_come(watch):
    community = watch().furnish()
    before = community.get("overview")
    power_kw = before["series"]["columns"]["planned_battery_kw"][24:26]
    assert min(power_kw) > 0
    assert before["next"][0]["energy_kwh"] == pytest.approx(power_kw[0] * 55 / 60 + power_kw[1], abs=0.01)
    community.now_s += 1800
    community.show()
    for after in (community.get("overview"), community.get("site", id="house")):
        assert after["next"][0]["energy_kwh"] == pytest.approx(power_kw[0] * 25 / 60 + power_kw[1], abs=0.01)
        assert after["next"][1:] == before["next"][1:]


def test_a_site_shows_only_what_is_its_own(watch):
    community = watch().furnish()
    columns = community.get("site", id=ODD_ID)["series"]["columns"]
    assert columns["grid_kw"][23] == -1
    assert columns["load_mid_kw"][24] == 0.5
    assert "battery_kw" not in columns
    assert wait_for(lambda: community.get("site", id="house")["savings"])["alone"] == 1.8


def test_trouble_is_said_in_plain_words_and_listed_first(watch):
    community = watch()
    troubles = {
        "a": {},
        "b": {"mode": "shadow"},
        "c": {"warnings": ["meter frozen"]},
        "d": {"mode": "fallback"},
    }
    for site, reading in (troubles | {"e": {}}).items():
        community.describe(site)
        community.read(site, 1, **reading)
    community.say("e", Status(state="offline"))
    community.show(["InfluxDB is behind"])
    view = community.get("overview")
    assert view["warnings"] == ["silent: e", "in fallback: d", "InfluxDB is behind", "at c: meter frozen"]
    assert view["now"]["load_kw"] == 4
    assert [site["id"] for site in community.get("sites")["sites"]] == list("edcba")
    assert community.get("sites", search="fallback")["total"] == 1


def test_fallback_is_no_trouble_when_it_is_the_strategy(watch):
    community = watch(control={"strategy": "self-consumption"})
    community.describe("a")
    community.read("a", 1, mode="fallback")
    community.show()
    assert (community.get("overview")["warnings"], community.get("overview")["risk"]) == ([], None)


def test_warnings_are_still_shown_when_the_ledger_cannot_be_opened(watch, tmp_path):
    (tmp_path / "file").touch()
    community = watch(tmp_path / "file" / "state").furnish()
    community.show(community.coordinator.warnings(community.now_s))
    assert "cannot save state" in community.get("overview")["warnings"][0]
    assert "cannot be read" in community.client.get("statement").text


def test_metrics_parse_whatever_a_site_is_called(watch):
    text = watch().furnish().client.get("metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert values["airobe_grid_kw",] == 5.5
    assert values["airobe_sites", "ok"] == 2
    assert values["airobe_site_up", ODD_ID] == 1
    assert ("airobe_risk_realised_ratio",) not in values


def test_health_follows_the_control_loop(watch, monkeypatch):
    community = watch()
    assert community.client.get("healthz").status_code == 503
    community.show()
    assert community.client.get("healthz").json() == {"status": "ok"}
    monkeypatch.setattr(routes, "STALLED_S", 0)
    assert "has not run" in community.client.get("healthz").json()["error"]


def test_readiness_needs_the_broker_and_a_plan_but_no_token(watch):
    community = watch(token="a-token-of-enough-length")
    community.show()
    refused = community.client.get("readyz")
    assert refused.status_code == 503 and "no plan" in refused.json()["error"]
    community.furnish()
    assert community.client.get("readyz").json() == {"status": "ready"}
    community.show(connected=False)
    assert "broker" in community.client.get("readyz").json()["error"]
    community.now_s += 3 * 86_400
    community.show()
    assert "no plan" in community.client.get("readyz").json()["error"]


def test_bad_requests_get_a_reason_and_nothing_can_be_written(watch):
    client = watch().furnish().client
    for route in ("sites?limit=x", "sites?limit=1001", "sites?offset=-1", "site?id=no", "statement?month=x"):
        response = client.get(f"api/v1/{route}")
        assert response.status_code in (400, 404)
        assert response.json()["error"]
    assert "<script>" not in client.get("statement?month=<script>").text
    assert client.get("static/%2e%2e/settings.py").status_code == 404
    assert {client.post(route).status_code for route in ROUTES} == {405}


def test_without_a_token_only_loopback_names_are_served(watch):
    client = watch().furnish().client
    for route in ROUTES:
        assert "default-src 'none'" in client.get(route).raise_for_status().headers["content-security-policy"]
        assert client.get(route, headers={"host": "localhost.example"}).status_code == 421
    assert {client.get("", headers={"host": host}).status_code for host in ("localhost:1", "[::1]:1")} == {
        200
    }


def test_with_a_token_all_but_health_needs_it(watch):
    client = watch(token=TOKEN).furnish().client
    for route in ROUTES:
        assert client.get(route).status_code == 401
        assert client.get(route, auth=("anyone", TOKEN)).status_code == 200
    for wrong in (f"Bearer {TOKEN}x", "Basic !", "Basic a", TOKEN, b"Bearer \xff", b"Basic \xff"):
        assert client.get("", headers={"authorization": wrong}).status_code == 401
    assert client.get("", headers={"authorization": f"Bearer {TOKEN}", "host": "ems.example"}).is_success
    assert client.get("healthz").is_success


@pytest.mark.parametrize("settings", [{"host": "0.0.0.0"}, {"host": "ems.example"}, {"token": "short"}])
def test_a_weak_setting_is_refused(settings):
    with pytest.raises(ValidationError, match="token"):
        DashboardSettings(**settings)


def test_a_port_in_use_is_explained(watch):
    with pytest.raises(RunError, match="already in use; choose another"):
        Dashboard(DashboardSettings(port=httpx.URL(watch().url).port)).start()


def test_markup_stays_text_on_every_page_and_each_fits_a_phone(watch, page):
    community = watch(community="<i>elm</i>", currency="<u>")
    page.goto(community.furnish().url)
    expect(page.locator("#clock")).to_have_text(
        "Tue 10 Jun, 03:05"
    )  # the community's zone, not the browser's
    expect(page.locator("#status")).to_contain_text("All is well")
    for link, place in ((None, "#sites"), (MARKUP, "#status"), ("Statement", "#bills")):
        if link:
            page.get_by_role("link", name=link).first.click()
        expect(page.locator(place)).to_contain_text(MARKUP)
        expect(page.locator("h1")).to_contain_text("<i>elm</i>")
        assert page.locator("img, i, u").count() == 0
        assert fits_a_phone(page)


def test_a_chart_reads_out_its_values(watch, page):
    page.goto(watch().furnish().url)
    chart = page.locator("figure", has_text="Grid exchange")
    expect(chart.locator(".plot .area").first).to_be_attached()
    for _ in range(24):
        chart.locator(".plot > svg").press("ArrowRight")
    expect(chart.locator(".tip")).to_have_text("Tue 10 Jun, 02:00Measured1.0")


def test_a_browser_with_the_token_is_served_and_told_when_contact_is_lost_and_back(watch, page):
    community = watch(token=TOKEN).furnish()
    page.goto(community.url.replace("//", f"//anyone:{TOKEN}@"))
    expect(page.locator("#status")).to_contain_text("All is well")
    community.dashboard.close()
    expect(page.locator("#status")).to_contain_text("Lost contact")
    expect(page.locator("body")).to_have_class("stale")
    community.dashboard = Dashboard(DashboardSettings(port=httpx.URL(community.url).port, token=TOKEN))
    community.dashboard.start()
    community.show()
    expect(page.locator("#status")).to_contain_text("All is well")


def test_a_thousand_sites_are_paged_and_searched_with_trouble_on_top(watch, page):
    community = watch()
    for number in range(1000):
        community.describe(f"s{number}", name=f"House {number}")
        if number < 990:
            community.read(f"s{number}", 1, warnings=["too hot"] if number > 979 else [])
    community.show()
    page.goto(community.url)
    rows = page.locator("#sites tr")
    expect(page.locator("#status")).to_contain_text("Silent: House 990, House 991, House 992 and 7 more.")
    expect(page.locator("#status")).to_contain_text("At House 980, House 981, House 982 and 7 more: too hot.")
    expect(rows).to_have_count(20)
    expect(rows.first).to_contain_text("House 990Silent")
    page.click("#later")
    expect(rows.first).to_contain_text("House 0Healthy")
    expect(rows.last).to_contain_text("House 19Healthy")
    page.fill("#search", "house 777")
    expect(rows).to_have_count(1)
    assert page.locator("*").count() < 1000


def test_wind_steered_loads_and_a_guessed_forecast_are_shown(watch, page):
    community = watch().furnish()
    community.now_s += 5
    community.describe("mill", wind_peak_kw=10, loads=[LoadDescription(id="tank", kind="heater", max_kw=3)])
    community.read("mill", 1, wind_kw=6, steered_kw=3, loads={"tank": LoadReading(power_kw=3)})
    band = Band(low=[0], mid=[1], high=[2])
    start_s = community.slots.floor(community.now_s)
    community.say(
        "mill", Forecast(time=community.now_s, start=start_s, slot_minutes=60, load_kw=band, guessed=True)
    )
    community.show()
    page.goto(community.url)
    expect(page.locator("#flows")).to_contain_text("Wind gives 6.0 kW. 3.0 kW of the load is steered.")
    expect(page.locator("#flows")).to_contain_text("Heaters 1 of 1 running")
    expect(page.locator("#status")).to_contain_text("At 1 of the sites the forecast is only a guess")
    page.get_by_role("link", name="mill").click()
    expect(page.locator("#flows")).to_contain_text("To neighbours2.0 kW")
    expect(page.locator("#things")).to_contain_text("Tank heating at 3.0 kW")


def test_a_statement_shows_its_sharing_fee_corrections_and_closing(watch):
    community = watch(grid={"sharing_fee": 0.02}).furnish()
    statement = monthly_statement(community.coordinator.ledger.books, "2025-06", community.now_s)
    correction = Correction(month="2025-05", reason="a wrong fee", amount=100)
    lines = [line.model_copy(update={"corrections": [correction]}) for line in statement.lines]
    statement = statement.model_copy(update={"lines": lines, "closed": community.now_s})
    values = {"page": "statement", "community": "", "month": "2025-06", "months": {}, "statement": statement}
    text = environment().get_template("statement.html").render(values)
    for shown in (
        "sharing fee 0.06",
        "Closed on 10 Jun 2025",
        "<td>200.00</td>",
        f"<b>{lines[0].due:.2f}</b>",
    ):
        assert shown in text
