"""The price services, against a loopback server."""

import logging
import threading
from contextlib import closing
from datetime import date
from email.utils import formatdate
from time import time

import numpy as np
import pytest

from airobe_coordinator.feeds import settings as s
from airobe_coordinator.feeds import web as http
from airobe_coordinator.feeds.feed import LONGEST_RETRY_S, Feed
from airobe_coordinator.feeds.feeds import Feeds
from airobe_coordinator.feeds.markets import MARKET, open_market
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, Slots, from_iso
from support import replies
from support.programs import wait_for

TOKEN = "0000-not/a+real-token"
SLOTS = Slots(60, "Europe/Berlin")
TODAY, TOMORROW = date(2026, 10, 24), date(2026, 10, 25)  # which has 25 hours
MIDNIGHT_S = MARKET.midnight(TODAY)


class Exchange:
    """Each quarter-hour costs its day of the month, in EUR/MWh. The clock is the test's to set."""

    def __init__(self, web, hour=10):
        self.web = web
        self.now_s = MIDNIGHT_S + 3600 * hour
        self.published_s = MARKET.midnight(TOMORROW)
        self.asked_s = 0

    def prices(self, start_s, end_s):
        return [MARKET.local(time_s).day for time_s in range(start_s, min(end_s, self.published_s), 900)]

    def nordpool(self, query):
        start_s = MARKET.midnight(date.fromisoformat(query["date"]))
        prices = self.prices(start_s, MARKET.day_start(start_s, 1))
        reply = replies.nord_pool(start_s, {query["deliveryArea"]: prices}, currency=query["currency"])
        return reply if prices else (204, "", {})

    def entsoe(self, query):
        start_s, end_s = (
            int(from_iso(f"{query[k][:8]}T{query[k][8:]}Z")) for k in ("periodStart", "periodEnd")
        )
        if query["securityToken"] != TOKEN:
            return 401, "", {}
        if prices := self.prices(start_s, end_s):
            return replies.a44(replies.a44_series(start_s, prices, sequence=1))
        return 400, replies.acknowledgement("No matching data found for Data item"), {}

    def energidataservice(self, query):
        asked_s, self.asked_s = self.asked_s, self.now_s
        if self.now_s - asked_s < 60:
            return 429, '{"statusCode": 429, "message": "Rate limit is exceeded."}', {}
        start_s, end_s = (MARKET.midnight(date.fromisoformat(query[edge])) for edge in ("start", "end"))
        return replies.energi_data_service(start_s, self.prices(start_s, end_s), "DE")

    def settings(self, source):
        self.web.answer = getattr(self, source)
        kinds = {"nordpool": s.NordPoolPrices, "entsoe": s.EntsoePrices}
        return kinds.get(source, s.EnergiDataServicePrices)(area="DE-LU", url=self.web.url, token=TOKEN)

    def feed(self, source):
        return Feed("prices", open_market(self.settings(source), "EUR"), None, lambda: self.now_s)

    def feeds(self, source, folder):
        feeds = Feeds(self.settings(source), None, SLOTS, "EUR", folder, "c", lambda: self.now_s)
        feeds.start()
        return closing(feeds)


@pytest.mark.parametrize("source", ["nordpool", "entsoe", "energidataservice"])
def test_a_day_from_morning_to_late_publication(web, source):
    exchange = Exchange(web)
    feed = exchange.feed(source)
    exchange.now_s += feed.poll()
    assert feed.problem is None
    assert feed.known.columns["import_price"] * 1000 == pytest.approx(np.repeat(np.arange(17, 25), 96))
    assert f"{MARKET.local(exchange.now_s):%H:%M}" in ("12:45", "12:46")

    web.asked.clear()
    assert 300 <= feed.poll() <= 330
    assert (feed.problem, len(web.asked), feed.known.end_s) == (None, 1, exchange.published_s)

    exchange.now_s += 300
    exchange.published_s += 25 * 3600
    assert feed.poll() > 3600
    assert feed.known.between(MARKET.midnight(TOMORROW), feed.known.end_s).columns[
        "import_price"
    ] == pytest.approx([0.025] * 100)


@pytest.mark.parametrize(
    ("source", "path", "query"),
    [
        ("nordpool", "/DayAheadPrices", {"date": "2026-10-24", "deliveryArea": "GER", "market": "DayAhead"}),
        (
            "entsoe",
            "/",
            {"documentType": "A44", "in_Domain": "10Y1001A1001A82H", "periodEnd": "202610242200"},
        ),
        ("energidataservice", "/dataset/DayAheadPrices", {"filter": '{"PriceArea":["DE"]}', "limit": "0"}),
    ],
)
def test_each_service_is_asked_in_its_own_terms(web, source, path, query):
    Exchange(web).feed(source).poll()
    assert web.asked[0][0] == path
    assert query.items() <= web.asked[0][1].items()


def test_energi_data_service_is_checked_with_one_request_and_a_second_check_is_told_why_not(web, tmp_path):
    exchange = Exchange(web)
    settings = exchange.settings("energidataservice")
    first, second = (Feeds(settings, None, SLOTS, "EUR", tmp_path, "c", lambda: exchange.now_s) for _ in "ab")
    assert first.check()[0][0] and len(web.asked) == 1 and len(first.take_prices()) == 8 * 24
    assert "one request in 60 s" in second.check()[0][1]


def test_energi_data_service_is_never_asked_twice_in_a_minute(web):
    exchange = Exchange(web, hour=12.749)  # seconds before the auction's results
    feed = exchange.feed("energidataservice")
    assert feed.poll() >= 60
    exchange.now_s += 30
    assert feed.poll() == 60 and "429" in feed.problem
    web.answer = lambda _: (500, "", {})
    assert feed.poll() >= 60


@pytest.mark.parametrize("quarters", [40, 96, 192])
@pytest.mark.parametrize("sequence", [None, 1])
def test_a_day_in_two_resolutions_costs_no_price(web, quarters, sequence):
    feed, day_s = Exchange(web).feed("entsoe"), MIDNIGHT_S - 2 * DAY_S
    web.answer = lambda _: replies.a44(
        replies.a44_series(day_s, [15] * quarters, sequence=sequence),
        replies.a44_series(day_s, [60] * 24, 3600),
        replies.a44_series(MIDNIGHT_S, [15] * 96, sequence=sequence),
    )
    feed.poll()
    assert (feed.problem, len(web.asked)) == (None, 1)
    assert feed.known.values("import_price", day_s, 96) * 1000 == pytest.approx(
        ([15] * quarters + [60] * 96)[:96]
    )
    assert feed.known.values("import_price", MIDNIGHT_S, 96) == pytest.approx([0.015] * 96)


def test_a_day_that_cannot_be_read_is_named_and_costs_no_other(web):
    exchange = Exchange(web)
    feed, clash = exchange.feed("entsoe"), replies.a44_series(MIDNIGHT_S - DAY_S, [999] * 96)

    def answer(query):
        spoilt = query["periodStart"] <= "202610222200" < query["periodEnd"]
        return exchange.entsoe(query).replace("</type>", f"</type>{clash * spoilt}")

    web.answer = answer
    feed.poll()
    assert feed.problem.startswith("2026-10-23: ")
    assert np.isfinite(feed.known.columns["import_price"]).sum() == 7 * 96


def test_the_earlier_auction_does_not_stand_in_for_tomorrow(web):
    feed = Exchange(web, hour=13).feed("entsoe")
    web.answer = lambda _: replies.a44(replies.a44_series(MARKET.midnight(TOMORROW), [1] * 100, sequence=2))
    feed.poll()
    assert (len(feed.known), feed.problem) == (0, None)


def test_late_prices_warn_and_the_cache_bridges_an_outage(web, tmp_path):
    exchange = Exchange(web, hour=16)
    with exchange.feeds("nordpool", tmp_path) as feeds:
        assert "late with 2026-10-25" in wait_for(lambda: feeds.warnings)[0]
    exchange.nordpool = lambda _: (503, "", {})
    with exchange.feeds("nordpool", tmp_path) as feeds:
        assert feeds.take_prices().values("import_price", MIDNIGHT_S, 24) == pytest.approx([0.024] * 24)
        assert "503" in wait_for(lambda: feeds.warnings)[0]


def test_a_hanging_service_holds_up_neither_taking_nor_closing(web, tmp_path):
    exchange, released, answered = Exchange(web), threading.Event(), threading.Event()
    exchange.nordpool = lambda _: (released.wait(60), answered.set(), "")[-1]
    with exchange.feeds("nordpool", tmp_path) as feeds:
        wait_for(lambda: web.asked)
        assert (feeds.take_prices(), feeds.warnings) == (None, [])
    assert not answered.is_set()
    released.set()


def test_a_currency_that_the_service_lacks_needs_a_rate():
    with pytest.raises(InputError, match="exchange_rate"):
        open_market(s.EntsoePrices(area="SE3", token=TOKEN), "SEK")


def test_failures_back_off_and_success_starts_afresh(web):
    exchange = Exchange(web)
    feed = exchange.feed("nordpool")
    web.answer = lambda _: (500, "", {})
    pauses_s = [feed.poll() for _ in range(9)]
    assert pauses_s[:6] == sorted(pauses_s[:6])
    assert pauses_s[0] <= 30 and 0.8 * LONGEST_RETRY_S <= pauses_s[-1] <= LONGEST_RETRY_S
    web.answer = exchange.nordpool
    feed.poll()
    assert feed.problem is None
    web.answer, exchange.now_s = lambda _: (500, "", {}), exchange.now_s + DAY_S
    assert feed.poll() <= 30


@pytest.mark.parametrize(
    ("header", "wait_s"), [("900", 900), ("in an hour", 3600), ("soon", 600), ("9" * 30, 6 * 3600)]
)
def test_a_rate_limit_is_honoured(web, header, wait_s):
    feed = Exchange(web).feed("entsoe")
    header = formatdate(time() + 3600, usegmt=True) if header == "in an hour" else header
    web.answer = lambda _: (429, "", {"Retry-After": header})
    assert feed.poll() == pytest.approx(wait_s, abs=60)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((401, TOKEN, {}), "check the token"),
        ((400, f"bad securityToken={TOKEN}", {}), "bad securityToken"),
        ((200, replies.acknowledgement(f"Unknown {TOKEN}"), {}), "Unknown"),
        ((200, f"sorry,{TOKEN}", {}), "sorry"),
        ((302, "", {"Location": "/elsewhere"}), "redirect"),
        ((200, "<a>", {"Content-Length": 99}), "broke off"),
        ((200, " " * (http.MAX_REPLY_BYTES + 1), {}), "more than"),
    ],
)
def test_a_bad_reply_is_explained_without_the_token(web, caplog, answer, words):
    caplog.set_level(logging.DEBUG)
    feed = Exchange(web).feed("entsoe")
    web.answer = lambda _: answer
    feed.poll()
    assert words in feed.problem and len(web.asked) == 1
    assert "real-token" not in feed.problem + caplog.text


def test_silence_times_out(web, monkeypatch):
    monkeypatch.setattr(http, "SILENCE_S", 0.05)
    feed, released = Exchange(web).feed("entsoe"), threading.Event()
    web.answer = lambda _: (released.wait(60), "")[-1]
    feed.poll()
    released.set()
    assert "cannot be reached" in feed.problem and "real-token" not in feed.problem
