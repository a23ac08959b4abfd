"""The dashboard in Chromium, against a simulation over a real broker."""

import re

import httpx
from playwright.sync_api import expect

from airobe_testbed.processes import free_port, spawn, stop
from support.programs import script, wait_for
from support.runs import small_scenario

MARKUP = "<img src=x onerror=alert(1)> School"


def healthy(url, simulation, log):
    assert simulation.poll() is None, log.read_text()
    try:
        return httpx.get(f"{url}healthz", trust_env=False).is_success
    except httpx.TransportError:
        return False


def test_an_operator_sees_values_change_an_agent_die_and_contact_end(tmp_path, page):
    scenario = small_scenario(tmp_path / "scenario", test_days=14)
    scenario.write_text(scenario.read_text().replace('"School"', f'"{MARKUP}"'))
    (faults := tmp_path / "faults.toml").write_text(
        'faults = [{ kind = "kill-agent", site = "house-1", at_hour = 6, hours = 300 }]'
    )
    port, log = free_port(), tmp_path / "log"
    flags = ["--out", tmp_path / "run", "--faults", faults, "--speed", 3600, "--dashboard", port]
    simulation = spawn([script("airobe"), "simulate", *map(str, [scenario, *flags])], log)
    try:
        wait_for(lambda: healthy(f"http://127.0.0.1:{port}/", simulation, log), 300)
        page.goto(f"http://127.0.0.1:{port}/")
        expect(page.locator("#flows")).to_contain_text("kW")
        for place in ("#clock", "#flows", "#sites"):
            expect(page.locator(place)).not_to_have_text(page.locator(place).text_content())

        expect(page.locator("#status")).to_contain_text("Silent: Family house.")
        expect(page.locator("#status")).to_contain_text("2 of 3 sites reporting")
        expect(page.locator("#sites tr").first).to_contain_text("Family houseSilent for")
        expect(page.locator("#savings")).to_contain_text("Together the sites pay")
        expect(page.locator("figure:visible")).to_have_count(6)

        page.get_by_role("link", name=MARKUP).click()
        expect(page.locator("#status")).to_contain_text(f"{MARKUP}: healthy")
        expect(page.locator("#batteries")).to_contain_text("Now")
        assert page.locator("img").count() == 0
    finally:
        stop(simulation)
    expect(page.locator("#status")).to_contain_text("Lost contact with the coordinator")


def test_the_live_demos_two_links_give_a_members_say_and_the_operators(tmp_path, page):
    port, log = free_port(), tmp_path / "log"
    demo = spawn(
        [script("airobe"), "demo", "--live", "--port", str(port), "--out", str(tmp_path / "run")], log
    )
    try:
        wait_for(lambda: healthy(f"http://127.0.0.1:{port}/", demo, log), 300)
        operator, member = re.findall(r"http://\S+#\S+", log.read_text())
        page.goto(member)
        page.get_by_label("For how long").select_option("Until I end it")
        page.get_by_role("button", name="Keep a reserve").click()
        expect(page.locator("#wishes")).to_contain_text("keeps 50% in reserve")
        page.goto(operator)
        page.get_by_role("link", name="Control").click()
        expect(page.locator("#changes")).to_contain_text("Site house-1 asked: keep a reserve of 50%")
        page.get_by_label("Pause").check()
        page.get_by_role("button", name="Place order").click()
        expect(page.locator("#orders")).to_contain_text("in force")
        page.goto(member)
        expect(page.locator("#things")).to_contain_text("The operator has paused steering.")
    finally:
        stop(demo)
