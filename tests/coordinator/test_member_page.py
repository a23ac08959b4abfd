"""A member's page and API, and the guard before everything that changes something."""

import json
import logging
from contextlib import closing

import pytest
from playwright.sync_api import expect

from airobe_agent.wish_book import WishBook
from airobe_coordinator.books.compaction import compact
from airobe_coordinator.dashboard.guard import GUESSES
from airobe_coordinator.state import open_state
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.slots import from_iso
from airobe_core.stores import LoadDescription, LoadReading
from airobe_core.wishes import Wish
from support.browser import fits_a_phone
from support.dashboard import KEYS, MARKUP, ODD_ID, TOKEN
from support.messages import BATTERY
from support.programs import wait_for

PAUSE = {"kind": "pause"}


def bearer(key):
    return {"authorization": f"Bearer {key}"}


def own(community, route, site="house"):
    return community.client.get(f"member/api/v1/{route}", headers=bearer(KEYS[site])).raise_for_status()


def test_a_link_shows_its_own_site_and_only_totals_of_the_rest(watch):
    community = watch(token=TOKEN).furnish()
    wait_for(lambda: own(community, "site").json()["savings"])
    for route in ("site", f"site?id={ODD_ID[:1]}", "history", "statement"):
        text = own(community, route).text
        assert "onerror" not in text and "a/../b" not in text
    assert "The house" in own(community, "statement").text
    assert own(community, "site").json()["totals"] == {
        "sites": 2,
        "grid_kw": 5.5,
        "shared_kw": 1.5,
        "saving": 0.75,
    }
    for route in ("", "api/v1/overview", "api/v1/site?id=house", "api/v1/orders", "metrics"):
        assert community.client.get(route, headers=bearer(KEYS["house"])).status_code == 401
    for headers in ({}, bearer(TOKEN), bearer("c3" * 24)):
        assert community.client.get("member/api/v1/site", headers=headers).status_code == 401
    assert community.client.get("member/static/%2e%2e/%2e%2e/api/v1/overview").status_code == 404


def test_a_battery_says_why_it_charges_and_what_neighbours_use_is_not_to_the_grid(watch):
    community = watch().furnish()
    (battery,) = own(community, "site").json()["things"]
    assert (battery["doing"], battery["why"]) == ("Charging", "power costs 0.10 EUR/kWh now, 0.90 at 05:00")
    now = own(community, "site", ODD_ID).json()["now"]
    assert (now["grid_kw"], now["shared_kw"]) == (-1.5, 1.5)


def test_history_has_days_months_and_years_and_outlasts_archiving(watch, tmp_path):
    community = watch(start="2024-12-30T00:00:00+01:00")
    community.describe("house", pv_peak_kw=4)
    for _ in range(3):
        community.price([0.3] * 24)
        community.live({"house": {"load_kw": 2, "pv_kw": 0.5}}, 24)
    community.now_s += 300
    community.show()
    before = own(community, "history").json()
    day = {"used_kwh": 48, "generated_kwh": 12, "import_kwh": 36, "export_kwh": 0, "self_sufficiency": 0.25}
    assert before["days"][0] == {"period": "2025-01-01", **day, "at_tariff": 10.8}
    assert [(row["period"], row["due"]) for row in before["months"]] == [("2025-01", 10.8), ("2024-12", 21.6)]
    assert [(row["period"], row["used_kwh"]) for row in before["years"]] == [("2025", 48), ("2024", 96)]
    community.now_s = from_iso("2027-01-01T00:00:00Z")
    with closing(open_state(tmp_path)) as database:
        compact(database, community.coordinator.ledger.books, tmp_path, community.now_s)
    community.show()
    after = own(community, "history").json()
    assert after["years"] == [row | {"closed": True} for row in before["years"]]
    assert after["days"][0]["at_tariff"] is None


def test_a_wish_goes_to_the_links_own_site_or_is_refused_with_a_reason(watch):
    community = watch().furnish()

    def post(body, site="house", **options):
        options.setdefault("json", body)
        return community.client.post("member/api/v1/wish", headers=bearer(KEYS[site]), **options)

    community.say(ODD_ID, m.Status(state="offline"))
    with community.running():
        assert post({"kind": "hold", "by": "the operator"}).status_code == 202
        refused = [
            post({"kind": "reserve"}),
            post({"kind": "hold", "site": ODD_ID}),
            post({"kind": "hold", "until": "2020-01-01T00:00:00Z"}),
            post({"kind": "x" * 5000}),
            post(None, content='{"kind": "hold"}'),
            post(PAUSE, ODD_ID),
        ]
    assert [response.status_code for response in refused] == [400, 400, 400, 413, 415, 503]
    assert refused[0].json() == {"error": "reserve needs reserve_pct"}
    sent = [envelope for envelope in community.step() if isinstance(envelope.message, Wish)]
    assert sent == [("house", Wish(kind="hold", by="the member's page"))]


@pytest.mark.parametrize("token", [None, TOKEN])
def test_nothing_changes_without_a_login_or_from_another_sites_page(watch, token, caplog):
    caplog.set_level(logging.DEBUG)
    community = watch(token=token).furnish()
    client = community.client
    writes = [("POST", "api/v1/orders"), ("DELETE", "api/v1/orders/1"), ("POST", "member/api/v1/wish")]
    foreign = [{"sec-fetch-site": "cross-site"}, {"sec-fetch-site": "same-site"}, {"origin": "null"}]
    with community.running():
        for method, route in [*writes, ("POST", "api/v1/orders/preview")]:
            key, other_key = (KEYS["house"], TOKEN) if "member" in route else (TOKEN, KEYS["house"])
            for headers in ({}, bearer(other_key)):
                assert client.request(method, route, json=PAUSE, headers=headers).status_code == 401
            for headers in [*foreign, {"origin": "http://other.example"}]:
                assert (
                    client.request(method, route, json=PAUSE, headers=bearer(key) | headers).status_code
                    == 403
                )
    assert community.coordinator.orders.entries == ()
    assert not any(isinstance(message, Wish) for _, message in community.step())
    assert TOKEN not in caplog.text and KEYS["house"] not in caplog.text


def test_guessing_shuts_out_that_address_but_a_dead_link_does_not(watch):
    client = watch(token=TOKEN).furnish().client

    def status(key, address):  # as a proxy on this machine names its client
        return client.get("api/v1/sites", headers=bearer(key) | {"x-forwarded-for": address}).status_code

    assert {status("dead", "192.0.2.1") for _ in range(2 * GUESSES)} == {401}
    assert {status(f"guess-{number}", "192.0.2.2") for number in range(GUESSES)} == {401}
    assert (status(TOKEN, "192.0.2.1"), status(TOKEN, "192.0.2.2")) == (200, 429)
    assert client.get("api/v1/sites", headers={"x-forwarded-for": "192.0.2.2"}).status_code == 401


def test_a_member_has_their_say_from_a_phone_by_keyboard_until_the_link_is_revoked(watch, page, tmp_path):
    community = watch(token=TOKEN).furnish()
    community.describe(
        "house", name=MARKUP, battery=BATTERY, loads=[LoadDescription(id="car", kind="car", max_kw=7)]
    )
    book = WishBook(Database(None), BATTERY, {"car": frozenset({"ready", "boost"})})

    def agent():
        community.now_s += 0.25
        car = LoadReading(power_kw=0, range_kw=(0, 7), at_risk=bool(book.get("ready", "car")))
        community.read("house", 2, battery_kw=5, energy_kwh=2.5, wishes=book.wishes, loads={"car": car})
        for _, message in community.step():
            if isinstance(message, Wish):
                book.hear(message, community.now_s)

    asked = []
    page.on(
        "request", lambda request: asked.append(json.dumps([request.url, request.headers.get("referer")]))
    )
    page.set_viewport_size({"width": 390, "height": 700})
    with community.running(agent):
        page.goto(f"{community.url}member/#{KEYS['house']}")
        expect(page.locator("h1")).to_contain_text(MARKUP)
        expect(page.locator("#savings")).to_contain_text("You pay")
        for place in ("#status", "#things", "#savings"):
            expect(page.locator(place)).to_be_in_viewport(ratio=1)
        expect(page.locator("#flows")).to_contain_text("1.5 kW from neighbours, 5.5 kW from the grid.")
        for key in ("Tab", "Tab", "8", "0", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#wishes")).to_contain_text("keeps 80% in reserveUntil Wed 11 Jun, 03:")
        for key in ("Shift+Tab", "ArrowRight", "ArrowRight", "ArrowRight", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#status")).to_contain_text("Car will not be ready in time.")
        assert book.get("ready", "car").until == from_iso("2025-06-10T07:00:00+02:00")
        page.get_by_role("button", name="End reserve").press("Enter")
        expect(page.locator("#answer")).to_have_text("Your site has ended it.")
        page.get_by_label("Months").check()
        with page.expect_download() as download:
            page.get_by_role("button", name="So far").click()
        assert "To pay" in download.value.path().read_text()
        assert page.locator("img").count() == 0 and fits_a_phone(page)
        (tmp_path / "links.json").write_text("{}")
        expect(page.locator("#status")).to_contain_text("This link does not work any more.")
    assert KEYS["house"] not in "".join(asked[1:])
