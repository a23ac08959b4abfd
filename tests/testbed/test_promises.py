"""The two promises, under any order of messages, faults and restarts.

A battery is never driven past its limits or by an expired plan, and a recorded sample is delivered once.
"""

import logging
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Measurement
from airobe_agent.outbox import RESEND_S
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.influx.telemetry import telemetry_lines
from airobe_core import messages as m
from airobe_core.battery import ChargedBattery
from airobe_core.slots import HOUR_S
from airobe_core.topics import Envelope, channel_of
from support.disks import full_disk
from support.messages import MIDNIGHT_S, setpoints

BATTERY = ChargedBattery(
    capacity_kwh=2,
    min_kwh=0.5,
    max_charge_kw=5,
    max_discharge_kw=4,
    charge_efficiency=0.9,
    discharge_efficiency=0.8,
)
SITE = SiteSettings(
    timezone="UTC",
    slot_minutes=60,
    pv_peak_kw=9,
    battery=BATTERY,
    runs_itself=False,
    forecast={"method": "none"},
)
COMMUNITY = CommunitySettings(
    community="village",
    timezone="UTC",
    slot_minutes=60,
    control={"solver": "highs", "forecast_deadline_seconds": 0},
)
ANY = st.integers(0, 1000)


class Promises(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        logging.disable(logging.CRITICAL)
        self.folder = Path(tempfile.mkdtemp())
        self.now_s, self.skew_s, self.energy_kwh = MIDNIGHT_S, 0, 1.0
        self.network = []  # under way, in no order
        self.delivered = []  # and so open to replay
        self.recent_surpluses_kw = []  # which damped self-consumption still remembers
        self.offered = []  # every plan that the agent has heard
        self.recorded, self.influx = {}, {}
        self.influx_outbox_works = True
        self.start_agent()
        self.coordinator = Coordinator(COMMUNITY, self.folder / "coordinator", self.now_s, self.record)

    def start_agent(self):
        self.agent = Agent(SITE, self.folder / "agent")
        add = self.agent.outbox.add

        def spy(sample, *along):
            assert sample.time not in self.recorded
            self.recorded[sample.time] = sample
            add(sample, *along)

        self.agent.outbox.add = spy
        self.say(self.agent.greet())

    def record(self, lines):
        for line in lines if self.influx_outbox_works else []:
            if line.startswith("telemetry"):  # as InfluxDB does, a series and a time name one point
                assert self.influx.setdefault(line.rpartition(" ")[2], line) == line
        return self.influx_outbox_works

    def say(self, messages):
        self.network += [Envelope("a", message) for message in messages]

    def hand_over(self, envelope):
        self.delivered.append(envelope)
        if channel_of(envelope.message).route == "from-site":
            self.coordinator.hear(envelope, self.now_s)
            return
        if isinstance(envelope.message, m.Setpoints):
            self.offered.append(envelope.message)
        self.say(self.agent.hear(envelope.message, self.now_s + self.skew_s))

    @rule(seconds=st.sampled_from([5, 60, 200, 2400]), load_kw=st.floats(0, 9), pv_kw=st.floats(0, 9))
    def time_passes(self, seconds, load_kw, pv_kw):
        own_s = self.now_s + self.skew_s
        reading = self.agent.measure(Measurement(load_kw, pv_kw, 0.0, self.energy_kwh), own_s)
        command = self.agent.command(own_s)
        self.say([reading, *self.agent.outbox.due(own_s)])

        wishes_kw = [*self.recent_surpluses_kw, pv_kw - load_kw]
        self.recent_surpluses_kw = wishes_kw if seconds < 200 else []
        if reading.mode == "plan":
            alive = [plan for plan in self.offered if own_s + command.valid_s <= plan.expires]
            wishes_kw = [kw for plan in alive for kw in plan.battery_kw]
        assert any(min(kw, 0) - 1e-9 <= command.battery_kw <= max(kw, 0) + 1e-9 for kw in wishes_kw)
        assert -BATTERY.max_discharge_kw <= command.battery_kw <= BATTERY.max_charge_kw
        gain = BATTERY.charge_efficiency if command.battery_kw > 0 else 1 / BATTERY.discharge_efficiency
        if_held_kwh = self.energy_kwh + command.battery_kw * gain * command.valid_s / HOUR_S
        assert BATTERY.min_kwh - 1e-9 <= if_held_kwh <= BATTERY.capacity_kwh + 1e-9
        self.energy_kwh += command.battery_kw * gain * min(seconds, command.valid_s) / HOUR_S
        self.now_s += seconds

    @rule(disk_is_full=st.booleans(), influx_outbox_works=st.booleans())
    def coordinator_steps(self, disk_is_full, influx_outbox_works):
        self.influx_outbox_works = influx_outbox_works
        if disk_is_full:
            with full_disk():
                self.network += self.coordinator.confirm()
        self.network += self.coordinator.step(self.now_s)

    @rule(
        power_kw=st.floats(-99, 99),
        age_s=st.sampled_from([-HOUR_S, 0, 100, 3 * HOUR_S]),
        life_s=st.sampled_from([30, 300]),
    )
    def a_reckless_plan_arrives(self, power_kw, age_s, life_s):
        made_s = self.now_s - age_s
        self.hand_over(Envelope("a", setpoints([power_kw] * 2, made_s, expires=made_s + life_s)))

    @precondition(lambda self: self.network)
    @rule(index=ANY, fate=st.sampled_from(["arrives", "is lost", "all arrive"]))
    def the_network_acts(self, index, fate):
        envelope = self.network.pop(index % len(self.network))
        if fate != "is lost":
            self.hand_over(envelope)
        while fate == "all arrive" and self.network:
            self.hand_over(self.network.pop(0))

    @precondition(lambda self: self.delivered)
    @rule(index=ANY)
    def a_message_is_replayed(self, index):
        self.hand_over(self.delivered[index % len(self.delivered)])

    @rule(skew_s=st.sampled_from([-HOUR_S, -100, 0, 100, HOUR_S]))
    def the_agents_clock_steps(self, skew_s):
        self.skew_s = skew_s

    @rule()
    def the_agent_is_killed(self):
        self.agent.close()
        self.start_agent()

    @rule()
    def the_coordinator_is_killed(self):
        self.coordinator.close()
        self.coordinator = Coordinator(COMMUNITY, self.folder / "coordinator", self.now_s, self.record)

    def teardown(self):
        try:
            self.all_is_mended()
            expected = telemetry_lines({"a": list(self.recorded.values())})
            assert sorted(self.influx.values()) == sorted(expected)
            booked = self.coordinator.ledger.database.read("SELECT total(metered_s) FROM site_slots")[0][0]
            assert booked == pytest.approx(sum(s.seconds for s in self.recorded.values() if not s.suspect))
        finally:
            self.agent.close()
            self.coordinator.close()
            shutil.rmtree(self.folder)
            logging.disable(logging.NOTSET)

    def all_is_mended(self):
        self.influx_outbox_works = True
        self.now_s += 2 * HOUR_S
        for _ in range(3):
            self.now_s += RESEND_S
            self.say(self.agent.outbox.due(self.now_s))
            while self.network:
                self.hand_over(self.network.pop(0))
                self.network += self.coordinator.confirm()
        assert self.agent.outbox.waiting == 0


TestPromises = Promises.TestCase
TestPromises.settings = settings(max_examples=80, stateful_step_count=50)


# Orders of events that chance seldom finds.
@pytest.fixture
def machine():
    machine = Promises()
    yield machine
    machine.teardown()


def deliver_a_sample(machine):
    for _ in range(2):
        machine.time_passes(60, 1, 0)
    machine.the_network_acts(0, "all arrive")


@pytest.mark.parametrize("power_kw", [-99, 99])
def test_short_plans_run_the_battery_to_its_end_and_no_further(machine, power_kw):
    for _ in range(20):
        machine.a_reckless_plan_arrives(power_kw, age_s=0, life_s=90)
        machine.time_passes(60, 0, 0)
    machine.time_passes(60, 0, 0)


def test_a_late_receipt_deletes_only_what_it_names(machine):
    deliver_a_sample(machine)
    machine.coordinator_steps(disk_is_full=False, influx_outbox_works=True)
    machine.time_passes(60, 2, 0)
    machine.network = [envelope for envelope in machine.network if isinstance(envelope.message, m.Receipt)]
    machine.the_network_acts(0, "all arrive")


def test_a_sample_that_the_ledger_could_not_save_comes_again(machine):
    deliver_a_sample(machine)
    machine.coordinator_steps(disk_is_full=True, influx_outbox_works=True)
    machine.the_network_acts(0, "all arrive")


def test_a_sample_whose_receipt_died_with_the_coordinator_is_booked_once(machine):
    deliver_a_sample(machine)
    machine.coordinator.confirm()
    machine.the_coordinator_is_killed()
