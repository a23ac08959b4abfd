"""Agents send again what a coordinator has lost, and nothing else."""

import random
import shutil

import pytest

from airobe_agent import confirmed, outbox
from airobe_core import messages as m
from airobe_core.database import Database
from support.community import Community
from support.messages import MIDNIGHT_S as T


class Site:
    """An agent's outbox, whose n-th sample has a load of n watts."""

    def __init__(self):
        self.database = Database(None, outbox.SCHEMA)
        self.outbox = outbox.Outbox(self.database)
        self.minutes = 0

    def measure(self, minutes):
        for minute in range(self.minutes, self.minutes + minutes):
            values = {"load_kw": minute / 1000, "pv_kw": 0, "battery_kw": 0}
            self.outbox.add(m.Sample(time=T + 60 * minute, seconds=60, **values))
        self.minutes += minutes

    def deliver(self, community, lost=lambda: False):
        """Talk until the outbox is empty. Returns the minutes of the samples that arrived."""
        arrived = []
        community.now_s = T + 60 * self.minutes
        while self.outbox.waiting:
            assert len(arrived) < 50 * self.minutes, "it never catches up"
            community.now_s += outbox.RESEND_S
            self.outbox.send_again()
            for batch in self.outbox.due(community.now_s):
                if not lost():
                    arrived += [round((sample.time - T) / 60) for sample in batch.samples]
                    community.say("a", batch)
            for _, receipt in community.coordinator.confirm():
                if not lost():
                    self.outbox.confirm(m.Receipt.model_validate_json(receipt.model_dump_json()))
        return arrived


def started(state_dir):
    community = Community(state_dir, slot_minutes=15)
    community.join("a", battery=None)
    return community


@pytest.mark.parametrize("seed", range(5))
def test_a_restored_coordinator_gets_what_it_lacks_whatever_is_lost_on_the_way(tmp_path, seed):
    chance, site = random.Random(seed), Site()
    community = started(tmp_path / "state")
    site.measure(backed_up := chance.randrange(1, 300))
    assert site.deliver(community) == list(range(backed_up))
    community.coordinator.close()
    shutil.copytree(tmp_path / "state", tmp_path / "backup")
    community = started(tmp_path / "state")
    site.measure(600 - backed_up)
    assert site.deliver(community) == list(range(backed_up, 600)), "a plain restart asks for nothing"
    community.coordinator.close()

    restored = started(tmp_path / "backup")
    site.measure(15)
    assert set(site.deliver(restored, lambda: chance.random() < 0.3)) == set(range(backed_up, 615))
    site.measure(1)
    assert site.deliver(restored) == [615]
    restored.coordinator.close()


def test_the_main_coordinator_fetches_what_a_standby_confirmed():
    site, main, standby = Site(), started(None), started(None)
    standby.coordinator.election.is_standby = True
    site.measure(30)
    site.deliver(main)
    site.measure(30)
    assert site.deliver(standby) == list(range(30, 60))
    site.measure(1)
    assert set(site.deliver(main)) == set(range(30, 61))


def test_only_the_newest_samples_are_kept_and_an_older_gap_does_not_stall_the_rest(monkeypatch):
    monkeypatch.setattr(confirmed, "MAX_KEPT", 40)
    site = Site()
    site.measure(100)
    site.deliver(started(None))
    site.measure(1)
    assert set(site.deliver(started(None))) == set(range(61, 101))


def test_invented_samples_are_not_sent_once_a_site_has_real_devices():
    site = Site()
    site.measure(5)
    site.outbox = outbox.Outbox(site.database, simulated=True)
    site.measure(5)
    site.deliver(started(None))
    site.measure(5)
    for simulated in (True, False):
        site.outbox = outbox.Outbox(site.database, simulated=simulated)
    site.measure(5)
    site.outbox = outbox.Outbox(site.database)
    assert set(site.deliver(started(None))) == {*range(5), *range(15, 20)}
