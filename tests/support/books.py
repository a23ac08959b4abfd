"""A sunny site and a flat around the end of May, and what a treasurer does with their books."""

from airobe_coordinator.books.closing import close_through, monthly_statement
from airobe_core import messages as m
from airobe_core.slots import HOUR_S
from support.puppets import Puppets

MONTH_END = "2025-05-31T22:00:00+02:00"
SHARING = {"sun": {"pv_kw": 4}, "flat": {"load_kw": 8}}


def begin(state_dir=None, start=MONTH_END, price=0.3, **settings):
    community = Puppets(state_dir, start, **{"slot_minutes": 15} | settings)
    community.price([price] * 800)
    for site in SHARING:
        community.describe(site)
    return community


def statement_of(community, month="2025-05"):
    return monthly_statement(community.coordinator.ledger.books, month, community.now_s + HOUR_S)


def bills(statement, field="bill"):
    return {line.site: getattr(line, field) for line in statement.lines}


def close(community, month):
    ledger = community.coordinator.ledger
    return close_through(ledger.database, ledger.books, month, community.now_s + HOUR_S)


def configure(folder):
    (config := folder / "coordinator.toml").write_text(
        'community = "elm"\ntimezone = "Europe/Stockholm"\n'
        '[prices]\nsource = "time-of-use"\nimport_price = 0.3\nexport_price = 0.1\n'
    )
    return config


def send(community, site, samples):
    community.say(site, m.Telemetry(samples=samples))
    community.coordinator.confirm()
