"""The operator's say: previews, orders, their verdicts and the log."""

import json

import pytest
from playwright.sync_api import expect

from airobe_coordinator.control.orders import Order
from airobe_coordinator.daemon.order_client import OrderClient
from airobe_coordinator.daemon.order_topics import OrderTopics
from airobe_core.errors import InputError
from airobe_core.messages import Status
from airobe_core.slots import HOUR_S, from_iso
from airobe_core.topics import Envelope, Packet
from airobe_core.wishes import Wish
from support.browser import fits_a_phone
from support.community import Community
from support.dashboard import MARKUP, TOKEN
from support.messages import MIDNIGHT_S


def limit(import_kw, first_hour, last_hour, **more):
    start_s, end_s = (MIDNIGHT_S + hour * HOUR_S for hour in (first_hour, last_hour))
    return Order(kind="limit", import_limit_kw=import_kw, start=start_s, end=end_s, **more)


def village(state_dir=None):
    """At one price, so that only an order moves the battery."""
    community = Community(state_dir)
    community.join("a", load_kw=8, energy_kwh=0)
    community.step()
    return community


def test_a_preview_says_whether_a_limit_can_be_met_and_changes_nothing():
    community = village()
    community.set_prices([0.5] * 2 + [0.3] * 22)
    schedule = community.schedule
    easy, hard = (community.coordinator.preview(limit(kw, 2, 3), MIDNIGHT_S).result() for kw in (6, 1))
    assert (easy.can_be_met, hard.can_be_met) == (True, False)
    assert easy.with_limit.import_kw <= 6 < easy.without_limit.import_kw
    assert hard.with_limit.import_kw == pytest.approx(3, abs=0.05)
    assert 0.4 <= easy.cost <= 1  # 2 kWh, or up to 5 with a margin, bought at 0.2 more
    assert community.schedule is schedule and community.coordinator.orders.entries == ()
    with pytest.raises(InputError, match="does not reach"):
        community.coordinator.preview(limit(6, 100, 101), MIDNIGHT_S).result()


@pytest.mark.parametrize(
    ("battery_kw", "silent", "met", "over_kwh"),
    [(-3, False, True, 0), (0, False, False, 1), (-3, True, True, 0)],
)
def test_a_limit_is_planned_for_judged_by_the_meters_and_kept(tmp_path, battery_kw, silent, met, over_kwh):
    community = village(tmp_path)
    community.join("b", load_kw=0, battery=None)
    community.say("b", Status(state="offline" if silent else "online"))
    community.coordinator.orders.place(limit(6, 0, 0.5, by="Ann"), MIDNIGHT_S)
    for minute in range(1, 33):
        community.now_s = MIDNIGHT_S + 60 * minute
        community.read("a", 8, battery_kw=battery_kw if minute <= 30 else 5, energy_kwh=5)
        if not silent:
            community.read("b", 0)
        community.step()
        assert minute != 2 or community.sent["a"].battery_kw[0] <= -2
    community.coordinator.close()
    restarted = Community(tmp_path, community.now_s).coordinator
    outcome = restarted.orders.entries[0].outcome
    assert (outcome.met, outcome.over_kwh, outcome.highest_import_kw) == (met, over_kwh, 8 + battery_kw)
    assert outcome.measured_seconds == (0 if silent else 1800)
    assert [change.by for change in restarted.journal.latest] == ["Ann"]


@pytest.mark.parametrize(("closes", "down_minutes"), [(True, 1), (False, 1), (False, 40)])
def test_an_overrun_is_remembered_across_a_restart(tmp_path, closes, down_minutes):
    def run(community, minutes, load_kw):
        for _ in range(minutes):
            community.now_s += 60
            community.read("a", load_kw, energy_kwh=0)
            community.step()

    community = village(tmp_path)
    community.coordinator.orders.place(limit(2, 0, 0.25), MIDNIGHT_S)
    run(community, 5, 14)
    if closes:
        community.coordinator.close()
    restarted = Community(tmp_path, community.now_s + 60 * (down_minutes - 1))
    run(restarted, 12, 2)
    outcome = restarted.coordinator.orders.entries[0].outcome
    assert (outcome.met, outcome.over_kwh) == (False, 1)
    assert outcome.measured_seconds == (840 if down_minutes == 1 else 300)


def test_orders_over_mqtt_are_answered_and_neither_repeats_nor_typos_are_placed():
    community = village()
    topics = community.coordinator.topics

    def ask(leaf, body, retain=False):
        packet = Packet(topics.orders(leaf), json.dumps(body).encode(), retain=retain)
        answers = OrderTopics(topics).hear(community.coordinator, packet, community.now_s)
        community.now_s += 1
        return [json.loads(answer.payload) for answer in answers]

    assert ask("place", {"kind": "pause"}, retain=True) == []
    assert "unknown key" in ask("place", {"kind": "pause", "sight": "a"})[0]["reason"]
    assert "no site 'b'" in ask("place", {"kind": "pause", "site": "b"})[0]["reason"]
    assert [ask("place", {"kind": "pause", "site": "a"})[0]["order"]["id"] for _ in range(2)] == [1, 1]
    community.step()
    assert community.sent["a"].expires <= community.now_s + 5
    assert [ask("cancel", {"id": 1})[0]["accepted"] for _ in range(2)] == [True, False]
    community.now_s += 20
    community.step()
    assert community.sent["a"].expires >= community.now_s + HOUR_S


def test_wishes_from_anywhere_are_logged_but_not_a_retained_one():
    coordinator = village().coordinator
    packet = coordinator.topics.encode(
        Envelope("a", Wish(kind="reserve", reserve_pct=40, by="Home Assistant"))
    )
    for each in (packet, packet._replace(retain=True)):
        coordinator.hear_packet(each, MIDNIGHT_S)
    assert coordinator.journal.latest == (
        (MIDNIGHT_S, "a", "Home Assistant", "asked: keep a reserve of 40%"),
    )


def test_the_command_reads_local_times_and_explains_mistakes(watch, tmp_path):
    community = watch(token=TOKEN).furnish()  # it is 03:05
    (config := tmp_path / "coordinator.toml").write_text(
        f'community = "village"\ntimezone = "Europe/Stockholm"\n[dashboard]\ntoken = "{TOKEN}"\n'
        f'port = {community.client.base_url.port}\n[prices]\nsource = "file"\npath = "prices.csv"\n'
    )
    client, order = OrderClient(config), {"kind": "limit", "import_limit_kw": 20}
    with community.running():
        assert client.place(order, "17:00", "19:00", preview=True).startswith("It can be met")
        assert client.place(order, "23:00", "01:00").endswith("from 2025-06-10 23:00 until 2025-06-11 01:00")
        assert client.place(order, "03:00", "04:00").endswith("from 2025-06-10 03:05 until 2025-06-10 04:00")
        assert client.cancel(1).startswith("Cancelled order 1")
        for start, more, reason in (("5pm", {}, "--from '5pm'"), (None, {"feeder": "x"}, "no feeder 'x'")):
            with pytest.raises(InputError, match=reason):
                client.place(order | more, start, None)


def test_an_operator_previews_places_and_cancels_by_keyboard(watch, page):
    community = watch(token=TOKEN).furnish()
    page.set_viewport_size({"width": 1400, "height": 900})
    with community.running():
        page.goto(community.url.replace("//", f"//anyone:{TOKEN}@") + "control")
        expect(page.locator("#start")).to_have_value("2025-06-10T17:00")
        page.get_by_label("Your name").focus()
        page.keyboard.insert_text(MARKUP)
        for key in ("Tab", "2", "0", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#answer")).to_contain_text("It can be met.")
        assert community.coordinator.orders.entries == ()
        page.locator("#place").press("Enter")
        expect(page.locator("#orders")).to_contain_text("Order 1, coming The community is limited to 20.0 kW")
        assert community.coordinator.orders.entries[0].order.start == from_iso("2025-06-10T17:00:00+02:00")
        page.get_by_role("button", name="Cancel order 1").press("Enter")
        expect(page.locator("#changes li").first).to_contain_text("cancelled order 1")
        expect(page.locator("#changes li").first).to_contain_text(MARKUP)
        page.get_by_label("Pause").check()
        page.get_by_role("combobox").first.select_option("site")
        page.locator("#site").fill("house")
        page.locator("#place").press("Enter")
        expect(page.locator("#orders")).to_contain_text("Order 2, in force Steering of site house is paused.")
        assert page.locator("img").count() == 0 and fits_a_phone(page)
