"""The OCPP driver against an independent implementation in strict mode, with the quirks of real chargers."""

import time
from types import SimpleNamespace

import pytest
from pytest import approx

from airobe_agent.devices.interface import Command
from airobe_agent.devices.ocpp import driver, station
from support.devices import read_until, warned
from support.programs import wait_for

METER = '[devices.meter]\ndriver = "modbus"\nhost = "127.0.0.1"\nport = {}\nunit_id = 200\n'
METER += 'signals.grid_kw = {{ address = 40000, unit = "W" }}\n'


@pytest.fixture(autouse=True)
def _briefly(monkeypatch):
    monkeypatch.setattr(station, "BOOT_WAIT_S", 0.05)


@pytest.fixture
def serve(open_agents_site, inverter):
    def served(box):
        site = open_agents_site(METER.format(inverter.port) + box.toml)
        read_until(site, lambda seen: seen.loads["car"].plugged is not None)
        return site

    return served


def offer(site, box, power_kw, amperes, now_s=0):
    """Steer as the agent does, until the car draws so much and the agent knows."""

    def reached():
        seen = site.read(now_s)
        site.apply(Command(None, None, 60, loads={"car": power_kw}), now_s)
        known = seen.loads["car"].power_kw == approx(0.69 * amperes)
        return known and box.do().drawn_a == amperes and site.read(now_s)

    return wait_for(reached, 20)


@pytest.mark.parametrize(
    "quirks",
    [
        "",
        "relative-only currents-only binary-key",
        "tx-only no-meter",
        "default-only relative-only waits-for-tag",
    ],
)
def test_a_charger_follows_and_falls_back_to_the_safe_current_by_itself(charger, serve, quirks):
    site = serve(box := charger(*quirks.split()))
    box.do("plug")
    for power_kw, amperes in ((11, 16), (7, 10), (0, 0)):
        seen = offer(site, box, power_kw, amperes)
        assert box.do().later_a == 6 and warned(seen, "loads.car") == ("tx-only" in quirks)
    box.do("unplug")
    read_until(site, lambda seen: seen.loads["car"].plugged == 0)
    site.apply(Command(None, None, 60, loads={"car": 0.0}), 0)
    assert box.do().next_car_a == (20 if "tx-only" in quirks else 6)


def test_a_pause_late_in_a_session_does_not_hold_up_the_next_car(charger, serve):
    site = serve(box := charger("default-only", "relative-only", "began-offline"))
    offer(site, box, 11, 16)
    offer(site, box, 0, 0)
    assert box.do("unplug").limit_a == 6


def test_small_changes_are_not_written_and_a_reboot_is_noticed(charger, serve):
    site = serve(box := charger())
    box.do("plug")
    offer(site, box, 7, 10)
    writes = box.do().writes
    for power_kw in (7.1, 6.95, 7.3):
        offer(site, box, power_kw, 10)
    assert box.do().writes == writes
    box.do("reboot")
    offer(site, box, 7, 10)


def test_the_first_limit_after_a_pause_is_repeated(charger, serve):
    site = serve(box := charger("deaf-after-pause"))
    box.do("plug")
    offer(site, box, 0, 0)
    offer(site, box, 11, 0)
    offer(site, box, 11, 16, now_s=11)


def test_a_car_that_sleeps_after_a_pause_is_woken(charger, serve, monkeypatch):
    site = serve(box := charger("sleepy-car"))
    box.do("plug")
    offer(site, box, 11, 16)
    offer(site, box, 0, 0)
    offer(site, box, 11, 0)
    monkeypatch.setattr(driver, "WAKE_AFTER_S", 0)
    monkeypatch.setattr(driver, "time", SimpleNamespace(**vars(time) | {"sleep": lambda _: None}))
    offer(site, box, 11, 16)


def test_a_start_that_is_sent_twice_is_one_transaction(charger, serve):
    site = serve(box := charger("resends-start", "tx-only"))
    box.do("plug")
    offer(site, box, 11, 16)


def test_a_reading_that_arrives_after_a_pause_does_not_stand(charger, serve, monkeypatch):
    site = serve(box := charger("quiet-at-rest"))
    box.do("plug")
    offer(site, box, 0, 0)
    box.do("late")
    monkeypatch.setattr(driver, "AT_REST_AFTER_S", 0)
    assert site.read(0).loads["car"].power_kw == 0


@pytest.mark.parametrize("quirks", ["relative-only", "no-trigger tx-only", "needs-id quiet-at-rest"])
def test_a_session_is_taken_up_after_a_restart_and_released_to_the_safe_current(charger, serve, quirks):
    site = serve(box := charger(*quirks.split()))
    box.do("plug")
    offer(site, box, 0, 0)
    site.close()
    offer(site := serve(box), box, 11, 16)
    assert site.release() and (box.do().limit_a, box.do().later_a) == (6, 6)


@pytest.mark.parametrize(
    ("quirk", "warning"), [("one-period", "no revert timer"), ("no-smart-charging", "smart charging on")]
)
def test_a_charger_that_cannot_be_made_safe_is_reported(charger, serve, quirk, warning):
    site = serve(box := charger(quirk))
    box.do("plug")
    wait_for(lambda: site.loads.workers["car"].driver._found()[1].in_session)
    site.apply(Command(None, None, 60, loads={"car": 7.0}), 0)
    assert warned(site.read(0), warning)


def test_a_wrong_password_is_refused_and_not_logged(charger, open_agents_site, inverter, caplog):
    box = charger(password="not-the-right-password")
    site = open_agents_site(METER.format(inverter.port) + box.toml)
    seen = read_until(site, lambda _: box.do().refusals)
    assert warned(seen, "it is not connected") and not box.do().booted
    assert "refused a charger" in caplog.text and "right-password" not in caplog.text
