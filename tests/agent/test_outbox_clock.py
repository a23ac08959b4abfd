"""The outbox under a clock that jumps."""

import pytest

from airobe_agent.outbox import RESEND_S, SCHEMA, Outbox
from airobe_core.database import Database
from airobe_core.messages import Receipt, Sample
from airobe_core.slots import DAY_S, HOUR_S
from support.messages import MIDNIGHT_S as T


def record(outbox, start_s, minutes, load_kw=1.0):
    for minute in range(minutes):
        sample = Sample(time=start_s + 60 * minute, seconds=60, load_kw=load_kw, pv_kw=0)
        if outbox.is_new(sample):
            outbox.add(sample)


def deliver(outbox, now_s):
    delivered = {}
    while due := outbox.due(now_s):
        samples = due[0].samples
        delivered |= {sample.time: sample.load_kw for sample in samples}
        outbox.confirm(Receipt(first=samples[0].time, last=samples[-1].time))
    return delivered


@pytest.mark.parametrize("ahead_s", [1200, 12 * HOUR_S, 30 * DAY_S])
@pytest.mark.parametrize("restart", [False, True])
def test_two_minutes_of_a_clock_ahead_lose_nothing_that_follows(ahead_s, restart):
    outbox = Outbox(database := Database(None, SCHEMA))
    record(outbox, T, 10)
    record(outbox, T + 600 + ahead_s, 2, load_kw=9)
    outbox = Outbox(database) if restart else outbox
    record(outbox, T + 720, 1428)
    assert deliver(outbox, T + DAY_S) == {T + 60 * n: 1 for n in range(1440) if n not in (10, 11)}


def test_minutes_that_come_round_again_keep_their_first_record():
    outbox = Outbox(Database(None, SCHEMA))
    record(outbox, T, 10)
    record(outbox, T + DAY_S, 2)
    record(outbox, T + 300, 7, load_kw=2)
    assert list(deliver(outbox, T + HOUR_S).values()) == [1] * 10 + [2] * 2


def test_a_late_receipt_from_the_wrong_time_deletes_nothing_that_was_taken_since():
    outbox = Outbox(Database(None, SCHEMA))
    record(outbox, T, 1)
    record(outbox, T + 30 * DAY_S, 2)
    (sent,) = outbox.due(T + 30 * DAY_S + 120)
    record(outbox, T + 180, 2)
    outbox.confirm(Receipt(first=sent.samples[0].time, last=sent.samples[-1].time))
    assert list(deliver(outbox, T + 300 + RESEND_S)) == [T + 180, T + 240]
