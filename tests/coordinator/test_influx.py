import json
import math
import signal
import sqlite3
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from airobe_coordinator.influx import recorder as recorder_module
from airobe_coordinator.influx.lines import line
from airobe_coordinator.influx.recorder import Recorder
from airobe_coordinator.influx.server import Server
from airobe_coordinator.influx.settings import InfluxSettings
from airobe_testbed.processes import free_port
from support.influx import Influx, Version2, failure
from support.programs import wait_for

START_S = 1_750_000_000


def points(count, first=0):
    return [
        line("telemetry", {"site": "a"}, {"load_kw": i}, START_S + i) for i in range(first, first + count)
    ]


def stored(influx, db="airobe", **login):
    return [row["load_kw"] for row in influx.query("SELECT load_kw FROM telemetry", db, **login)]


@pytest.fixture
def record(tmp_path):
    """Starts recorders that share one state folder."""
    made = []

    def start(server, **options):
        login = {"token": server.token} if hasattr(server, "token") else {"version": 1}
        made.append(Recorder(InfluxSettings(**{"url": server.url, **login, **options}), tmp_path / "state"))
        made[-1].start()
        return made[-1]

    yield start
    for recorder in made:
        recorder.close()


def test_numbers_are_floats_and_unknown_values_are_left_out():
    fields = {"a": 1, "b": np.float64(0.5), "c": None, "d": math.nan, "e": math.inf, "f": True}
    assert line("m", {"z": "1", "y": "2", "x": ""}, fields, 1.5) == "m,y=2,z=1 a=1.0,b=0.5,f=True 1500"
    assert line("m", {}, {"a": None, "b": np.float32("nan")}, 0) is None


def test_any_text_comes_back_as_that_text(influx):
    server = Server(InfluxSettings(url=influx.url, version=1))
    awkward = st.text(st.sampled_from("\\\"', =#aå☀"), min_size=1, max_size=8)
    times_s = iter(range(START_S, START_S + 10_000))

    @settings(max_examples=40)
    @example(["a load_kw=9 1", "a,site=b", "back\\", 'a\\ b="c', "plain"])
    @given(st.lists(awkward, min_size=1, max_size=20))
    def round_trip(texts):
        written = {next(times_s): text for text in texts}
        lines = [line("m", {"site": text}, {"note": text}, at_s).encode() for at_s, text in written.items()]
        assert server.write(lines) is None
        rows = influx.query(f"SELECT * FROM m WHERE time >= {min(written)}s")
        assert rows == [
            {"time": at_s, "note": text, "site": text + " " * text.endswith("\\")}
            for at_s, text in written.items()
        ]

    round_trip()


def test_a_line_break_cannot_start_another_point():
    assert "\n" not in line("m", {"site": "a\nm x=1"}, {"note": "b\nm x=1"}, 0)


def test_version_1_gets_its_database_made_and_every_point(influx, record):
    recorder = record(influx, bucket='our "town"')
    assert recorder.append(points(12_000))
    assert recorder.drain(60)
    assert stored(influx, 'our "town"') == list(range(12_000))
    assert (recorder.pending, recorder.dropped, recorder.warnings) == (0, 0, [])


def test_a_user_who_may_not_create_the_database_is_told_and_loses_nothing(tmp_path, record):
    with Influx(tmp_path / "locked", auth=True) as influx:
        admin = {"u": "admin", "p": "a"}
        influx.query("CREATE USER admin WITH PASSWORD 'a' WITH ALL PRIVILEGES")
        influx.query("CREATE USER writer WITH PASSWORD 'w:å'", **admin)
        recorder = record(influx, username="writer", password="w:å")
        recorder.append(points(3))
        assert "create the database" in wait_for(lambda: recorder.warnings)[0]
        influx.query("CREATE DATABASE airobe", **admin)
        assert "right to write" in recorder.check()[0][1]
        influx.query("GRANT WRITE ON airobe TO writer", **admin)
        assert recorder.drain(60)
        assert stored(influx, **admin) == [0, 1, 2]


def test_points_wait_out_an_outage_and_drain_skips_the_backoff(influx, record, monkeypatch):
    monkeypatch.setattr(recorder_module, "FIRST_BACKOFF_S", 3600)
    monkeypatch.setattr(recorder_module, "LAST_BACKOFF_S", 3600)
    influx.stop(kill=True)
    recorder = record(influx)
    assert recorder.append(points(5))
    assert "cannot be reached" in wait_for(lambda: recorder.warnings)[0]
    assert not recorder.drain(0.05)
    influx.start()
    assert recorder.drain(60)
    assert stored(influx) == list(range(5))
    wait_for(lambda: not recorder.warnings)


WRITER = """
import itertools, pathlib, sys
from airobe_coordinator.influx.recorder import Recorder
from airobe_coordinator.influx.settings import InfluxSettings
recorder = Recorder(InfluxSettings(url=sys.argv[1], version=1), pathlib.Path(sys.argv[2]))
for i in itertools.count():
    assert recorder.append([f"telemetry load_kw={i} {1750000000000 + i}"])
    print(i, flush=True)
"""


def test_what_append_confirmed_survives_sigkill(influx, record, tmp_path):
    command = [sys.executable, "-c", WRITER, influx.url, tmp_path / "state"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        confirmed = [int(writer.stdout.readline()) for _ in range(50)]
        writer.send_signal(signal.SIGKILL)
        confirmed += map(int, writer.stdout)
    assert record(influx).drain(60)
    assert stored(influx)[: len(confirmed)] == confirmed


def test_a_full_outbox_drops_the_oldest_and_says_so(influx, record, caplog):
    influx.stop(kill=True)
    recorder = record(influx, outbox_mb=0.01)
    for first in range(0, 1000, 10):
        assert recorder.append(points(10, first))
    assert 0 < recorder.pending < 250
    assert recorder.pending + recorder.dropped == 1000
    assert any("outbox is full" in warning for warning in recorder.warnings)
    assert caplog.text.count("DROPPED") == 1
    influx.start()
    assert recorder.drain(60)
    assert stored(influx) == list(range(recorder.dropped, 1000))


def test_without_a_disk_nothing_is_confirmed_but_points_still_arrive(influx, record, tmp_path):
    (tmp_path / "state").write_text("a file where the folder should be")
    recorder = record(influx)
    assert not recorder.append(points(3))
    assert "cannot save" in recorder.warnings[0]
    assert recorder.drain(60)
    assert stored(influx) == [0, 1, 2]
    (tmp_path / "state").unlink()
    assert recorder.append(points(2, 3))
    assert recorder.drain(60)
    assert (stored(influx), recorder.warnings) == (list(range(5)), [])


def test_a_disk_that_refuses_deletes_does_not_stall_delivery(influx, record, tmp_path):
    influx.stop(kill=True)
    recorder = record(influx)
    recorder.append(points(7_000))
    with sqlite3.connect(tmp_path / "state/influx-outbox.db") as other:
        other.execute("CREATE TRIGGER jam BEFORE DELETE ON chunks BEGIN SELECT RAISE(FAIL, 'full'); END")
    influx.start()
    assert recorder.drain(60)
    assert len(stored(influx)) == 7_000


def test_a_damaged_outbox_is_set_aside_and_reported(influx, record, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/influx-outbox.db").write_bytes(b"not a database" * 100)
    recorder = record(influx)
    assert recorder.append(points(2))
    assert recorder.drain(60)
    assert stored(influx) == [0, 1]
    assert "damaged" in recorder.warnings[0]


def test_a_server_that_hangs_holds_up_neither_append_nor_close(influx2, record):
    influx2.responsive.clear()
    recorder = record(influx2)
    recorder.append(points(1))
    wait_for(lambda: influx2.bodies)
    assert recorder.append(points(1, 1))
    recorder.close()
    assert recorder.pending == 2


def test_points_are_kept_through_every_answer_that_does_not_blame_them(influx2, record):
    influx2.answers += [failure(status, "no") for status in (401, 403, 404, 429, 500, 503)]
    influx2.answers += [(400, {}, b"HTTP sent to an HTTPS server"), (200, {}, b"<html>"), (302, {}, b"\xff")]
    recorder = record(influx2)
    recorder.append(points(4))
    assert recorder.drain(60)
    assert (stored(influx2.influx), recorder.dropped) == ([0, 1, 2, 3], 0)
    assert len(influx2.bodies) == 10


def test_retry_after_is_honoured_even_by_drain(influx2, record):
    influx2.answers.append(failure(429, "slow down", {"Retry-After": 1}))
    recorder, started_s = record(influx2), time.monotonic()
    recorder.append(points(1))
    assert recorder.drain(60)
    assert time.monotonic() - started_s >= 1
    assert len(influx2.bodies) == 2


def test_a_batch_that_is_too_large_is_split(influx2, record):
    influx2.max_bytes = 1_000
    recorder = record(influx2)
    recorder.append(points(100))
    assert recorder.drain(60)
    assert (stored(influx2.influx), recorder.dropped) == (list(range(100)), 0)


@pytest.mark.parametrize("version", [1, 2])
def test_only_the_bad_lines_of_a_refused_batch_are_dropped(influx2, record, version):
    recorder = record(influx2 if version == 2 else influx2.influx)
    wrong_type = line("telemetry", {"site": "a"}, {"load_kw": "text"}, START_S + 100)
    recorder.append([*points(10), "malformed", *points(10, 10), wrong_type])
    assert recorder.drain(60)
    assert (stored(influx2.influx), recorder.dropped) == (list(range(20)), 2)
    assert "2 points will never reach InfluxDB" in recorder.warnings[0]


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (400, {"error": "Adding a new database would exceed limit of 5 databases"}),
        (422, {"error": "Adding a new database would exceed limit of 5 databases"}),
        (400, {"code": "invalid", "message": "the database is being deleted"}),
        (400, {"error": "wal error: buffer is full"}),
        (400, {"error": "invalid character in database name", "data": None}),
        (
            422,
            {
                "error": "partial write of line protocol occurred",
                "data": [{"error_message": "Update to schema would exceed number of tables limit"}],
            },
        ),
    ],
)
def test_a_refusal_that_is_not_about_the_lines_keeps_them(status, body, monkeypatch, record):
    monkeypatch.setattr(recorder_module, "FIRST_BACKOFF_S", 3600)
    with Version2(SimpleNamespace(query=str)) as server:
        server.answers += [(status, {}, json.dumps(body).encode())] * 20
        recorder = record(server)
        recorder.append(points(10))
        assert (body.get("error") or body["message"]) in wait_for(lambda: recorder.warnings)[0]
        assert (recorder.pending, recorder.dropped, len(server.bodies)) == (10, 0, 1)


@pytest.mark.parametrize("fresh", [0, 7])
def test_expired_points_cost_one_request(influx2, fresh):
    influx2.influx.query("ALTER RETENTION POLICY autogen ON airobe DURATION 7d")
    new = [line("telemetry", {"site": "a"}, {"load_kw": i}, time.time() - 60 + i) for i in range(fresh)]
    server = Server(InfluxSettings(url=influx2.url, token=influx2.token))
    assert server.write([text.encode() for text in points(5000) + new]).lines == 5000
    assert (len(influx2.bodies), stored(influx2.influx)) == (1, list(range(fresh)))


def test_check_says_what_to_mend_and_never_shows_the_token(influx2):
    def check(**options):
        recorder = Recorder(InfluxSettings(**{"url": influx2.url, "token": influx2.token, **options}), None)
        ((passed, text),) = recorder.check()
        recorder.close()
        assert "secret" not in text
        return passed or text

    assert check() is True
    assert "check the token" in check(token="wrong-secret")
    assert "check org and bucket" in check(bucket="other")
    assert "set version = 1" in check(url=influx2.influx.url)
    assert "Connection refused" in check(url=f"http://127.0.0.1:{free_port()}")
    assert "TLS failed" in check(url=influx2.influx.url.replace("http", "https"))


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"url": "localhost:8086"}, "http://HOST:PORT"),
        ({"url": "http://me:pw@localhost"}, "out of the URL"),
        ({"version": 1, "token": "t"}, "not a token"),
        ({"username": "u", "password": "p"}, "version = 1"),
        ({"version": 1, "username": "u"}, "both"),
        ({"token": "a\nb"}, "line break"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, mend):
    with pytest.raises(ValidationError, match=mend):
        InfluxSettings(**options)
