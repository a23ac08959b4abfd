"""The books' tables, and the migration of the first format."""

import json
import sqlite3

from pydantic import ValidationError

from airobe_coordinator.books.terms import SiteTerms
from airobe_core.messages import Description

# In `site_slots`, `metered_s` is how much of the slot the load and PV were known for, and `pv_kwh` is before
# curtailment. `billed_s` is how much of it the exchange was known for; `grid_kwh` is that exchange,
# `crossed_kwh` what the meter counted both ways, and `demand_kwh` the net demand with no control.
# `covered` lists the booked spans, as milliseconds from the slot's start.
_ADDED_COLUMNS = ("wind_kwh", "steered_kwh", "billed_s", "grid_kwh", "crossed_kwh", "demand_kwh")
_ADDED = [*(f"{name} REAL NOT NULL DEFAULT 0" for name in _ADDED_COLUMNS), "covered TEXT NOT NULL DEFAULT ''"]
SCHEMA = f"""
CREATE TABLE IF NOT EXISTS site_slots (
    time INTEGER, site TEXT, metered_s REAL, load_kwh REAL, pv_kwh REAL, curtailed_kwh REAL,
    battery_kwh REAL, energy_kwh REAL, {", ".join(_ADDED)}, PRIMARY KEY (time, site)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS slots (
    time INTEGER PRIMARY KEY, grid_kwh REAL, import_price REAL, export_price REAL, estimated REAL,
    committed_kw REAL, protected_kw REAL, forecast_kw REAL
);
CREATE TABLE IF NOT EXISTS terms (time INTEGER PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS site_terms (site TEXT, time INTEGER, body TEXT NOT NULL, PRIMARY KEY (site, time));
CREATE TABLE IF NOT EXISTS closed_months (
    month TEXT PRIMARY KEY, start INTEGER, end INTEGER, statement TEXT NOT NULL, compacted INTEGER DEFAULT 0
);
CREATE TABLE IF NOT EXISTS amendments (start INTEGER, end INTEGER, reason TEXT, made INTEGER);
CREATE TABLE IF NOT EXISTS site_days (
    site TEXT, time INTEGER, load_kwh REAL, generated_kwh REAL, import_kwh REAL, export_kwh REAL,
    PRIMARY KEY (site, time)
) WITHOUT ROWID;
"""
FIRST_SLOT_MINUTES = "first-slot-minutes"  # a document: the length of the first format's slots
USED_KWH = "load_kwh + steered_kwh"
GENERATED_KWH = "pv_kwh + wind_kwh - curtailed_kwh"
IMPORT_KWH = "max(grid_kwh, 0) + crossed_kwh"
EXPORT_KWH = "max(-grid_kwh, 0) + crossed_kwh"
# Only a row of the first format can be metered and not billed: less than half of its slot had arrived.
_RESUME = """
CREATE TRIGGER resume_first_format AFTER UPDATE OF covered ON site_slots
WHEN OLD.billed_s = 0 AND OLD.metered_s > 0 BEGIN
    UPDATE site_slots SET
        billed_s = billed_s + OLD.metered_s,
        demand_kwh = demand_kwh + OLD.load_kwh - OLD.pv_kwh,
        grid_kwh = grid_kwh + OLD.load_kwh - OLD.pv_kwh + OLD.curtailed_kwh + OLD.battery_kwh
    WHERE time = OLD.time AND site = OLD.site;
END
"""


def migrate_from_first(connection: sqlite3.Connection) -> None:
    """Its rows keep the rule that they were billed by: a slot counts if half of it was metered, and the net
    demand is before curtailment. What a site's mark had passed counts as booked. A slot that was under way
    is billed whole once its next sample arrives."""
    described = {}
    for site, text in connection.execute("SELECT site, description FROM sites").fetchall():
        try:
            described[site] = Description.model_validate_json(text)
        except ValidationError:
            continue
    terms = [(site, SiteTerms.of(each).model_dump_json()) for site, each in described.items()]
    connection.executemany("INSERT INTO site_terms VALUES (?, 0, ?)", terms)
    for column in _ADDED:
        connection.execute(f"ALTER TABLE site_slots ADD COLUMN {column}")
    (longest_s,) = connection.execute("SELECT max(metered_s) FROM site_slots").fetchone()
    if longest_s is not None:
        fitting = next((minutes for minutes in (15, 30) if longest_s <= minutes * 60 + 1), 60)
        minutes = max([fitting, *(each.slot_minutes for each in described.values())])
        connection.execute("INSERT INTO documents VALUES (?, ?)", [FIRST_SLOT_MINUTES, json.dumps(minutes)])
        connection.execute(
            """UPDATE site_slots SET
                billed_s = metered_s * (2 * metered_s >= ?1),
                demand_kwh = (load_kwh - pv_kwh) * (2 * metered_s >= ?1),
                grid_kwh = (load_kwh - pv_kwh + curtailed_kwh + battery_kwh) * (2 * metered_s >= ?1),
                covered = '0 ' || CAST(1000 * min(?1, coalesce(
                    (SELECT marks.time + 1 FROM marks WHERE marks.site = site_slots.site) - time, ?1
                )) AS INTEGER)
            """,
            [minutes * 60],
        )
        connection.execute(_RESUME)
    connection.execute("DROP TABLE marks")
