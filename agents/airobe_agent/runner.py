"""Joins the agent to its devices, the broker and a clock."""

import logging
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from airobe_agent.agent import Agent
from airobe_agent.clocks import TestbedClock, system_clock
from airobe_agent.config import AgentConfig
from airobe_agent.devices.driver import DeviceError, Signal
from airobe_agent.devices.factory import open_devices
from airobe_agent.devices.interface import Devices
from airobe_agent.devices.settings.services import HomeAssistantSettings
from airobe_core import messages as m
from airobe_core.daemon import sole_use
from airobe_core.home_assistant import discovery_packets
from airobe_core.home_assistant_controls import controls_packet
from airobe_core.link import Link
from airobe_core.tables.standard import read_history
from airobe_core.topics import BadMessage, Envelope, Packet, Topics
from airobe_core.wishes import Wish

log = logging.getLogger(__name__)

WISH_DELAY_S = 0.3  # until the reading that acts on it; a flood of wishes must not flood the devices
WEATHER_WAIT_S = 2  # before the first forecast, for the retained weather to arrive


def run_agent(config: AgentConfig) -> None:
    """Run until interrupted, then hand the devices back."""
    seed = read_history(config.history, config.slots) if config.history else None
    with ExitStack() as stack:
        stack.enter_context(sole_use(config.state_dir))
        trainer = ThreadPoolExecutor(1, "training")
        stack.callback(trainer.shutdown, wait=False, cancel_futures=True)
        agent = Agent(config, config.state_dir, trainer, system_clock() if config.clock == "wall" else None)
        if seed:
            agent.history.seed(seed)
        _seed_from_home_assistant(config, agent)
        devices = open_devices(config.devices, config.ratings, config.broker, config.state_dir, config.loads)
        stack.callback(devices.close)
        runner = _Runner(config, agent, devices)
        stack.enter_context(runner.link)
        stack.callback(runner.release)
        log.info("site %s of %s is running%s", config.site, config.community, config.shadow * " in shadow")
        runner.run()


def _seed_from_home_assistant(config: AgentConfig, agent: Agent) -> None:
    """So that a new site starts with its history. It is tried at each start until there is a week of it."""
    devices, loads = (
        [device for device in some if isinstance(device, HomeAssistantSettings)]
        for some in (config.devices.real.values(), [load.device for load in config.loads.values()])
    )
    if not devices or len(agent.history.before(config.slots.floor(time.time()))) >= 7 * config.slots.per_day:
        return
    from airobe_agent.devices.home_assistant.statistics import recorded_history

    has: dict[Signal, object] = {
        "pv_kw": config.pv_peak_kw,
        "wind_kw": config.wind_peak_kw,
        "battery_kw": config.battery,
    }
    try:
        history = recorded_history(
            devices, loads, [name for name in has if has[name]], config.slots, time.time()
        )
    except DeviceError as error:
        log.warning("no history from Home Assistant: %s", error)
        return
    if history:
        agent.history.seed(history)
    days = np.count_nonzero(~np.isnan(history.columns["load_kw"])) / config.slots.per_day if history else 0
    log.info("took %.0f days of history from Home Assistant's statistics", days)


class _Runner:
    def __init__(self, config: AgentConfig, agent: Agent, devices: Devices) -> None:
        self._config, self._agent, self._devices = config, agent, devices
        self._topics = topics = Topics(config.community)
        self._testbed = TestbedClock() if config.clock == "testbed" else None
        subscriptions = [
            topics.topic(m.Clock if self._testbed else m.CoordinatorStatus),
            *topics.for_agent(config.site),
        ]
        will = topics.encode(Envelope(config.site, m.Status(state="offline")))
        client_id = config.broker.username or topics.client_id(f"site-{config.site}")
        self.link = Link(config.broker, client_id, subscriptions, will)
        self._next_reading_s = 0.0  # monotonic
        self._reported: tuple[str, list[str]] = ("", [])

    def run(self) -> None:
        forecast_from_s = time.monotonic() + WEATHER_WAIT_S
        while True:
            self.link.poll(min(self._next_reading_s - time.monotonic(), 1), self._hear, self._greet)
            if (now_s := self._now_s()) is None:
                self._next_reading_s = time.monotonic() + 1
                continue
            if time.monotonic() >= self._next_reading_s:
                self._next_reading_s = time.monotonic() + self._config.reading_seconds
                self._control(now_s)
            if self.link.connected:
                self._send(self._agent.outbox.due(now_s))
            if time.monotonic() >= forecast_from_s and self._measured_this_slot(now_s):
                try:
                    self._send(self._agent.new_forecast(now_s))
                except Exception:  # the battery matters more than the forecast
                    log.exception("could not forecast; trying again in a minute")
                    forecast_from_s = time.monotonic() + 60

    def release(self) -> None:
        """In shadow too, if a run that crashed left the devices held."""
        if (self._agent.holds_devices or not self._config.shadow) and self._devices.release():
            self._agent.holds_devices = False

    def _now_s(self) -> float | None:
        return self._testbed.now_s() if self._testbed else time.time()

    def _measured_this_slot(self, now_s: float) -> bool:
        """Only then is the slot before it complete."""
        reading = self._agent.reading
        return reading is not None and reading.time >= self._config.slots.floor(now_s)

    def _control(self, now_s: float) -> None:
        reading = self._agent.measure(self._devices.read(time.time()), now_s)
        self._drive(now_s)
        self._send([reading])
        mode, warnings = self._reported
        if reading.mode != mode:
            log.info("mode: %s", reading.mode)
        for warning in reading.warnings:
            if warning not in warnings:
                log.warning("%s", warning)
        self._reported = (reading.mode, reading.warnings)

    def _drive(self, now_s: float) -> None:
        if command := self._agent.command(now_s):
            self._agent.holds_devices = True
            # Not every device has a revert timer, so a command is replaced when it runs out.
            self._next_reading_s = min(self._next_reading_s, time.monotonic() + command.valid_s)
            self._devices.apply(command, time.time())
        else:
            self.release()

    def _hear(self, packet: Packet) -> None:
        try:
            envelope = self._topics.decode(packet)
        except BadMessage as error:
            log.warning("refused a message: %s", error)
            return
        if envelope is None or envelope.site not in (None, self._config.site):
            return
        message = envelope.message
        if isinstance(message, m.Clock) and self._testbed:
            self._testbed.hear(message)
            self._next_reading_s = 0
        elif (now_s := self._now_s()) is not None or isinstance(message, m.Weather):
            self._send(self._agent.hear(message, now_s or 0, packet.retain))
            if isinstance(message, m.Setpoints) and now_s is not None:
                self._follow(message, now_s)
            elif isinstance(message, Wish):
                self._next_reading_s = min(self._next_reading_s, time.monotonic() + WISH_DELAY_S)

    def _follow(self, plan: m.Setpoints, now_s: float) -> None:
        if self._config.shadow:
            log.info("shadow: the battery would be set to %.2f kW", plan.battery_kw[0])
        reading = self._agent.reading
        if reading and now_s - reading.time <= self._config.reading_seconds:
            self._drive(now_s)

    def _greet(self) -> None:
        config = self._config
        self._send(self._agent.greet())
        if config.home_assistant:
            site = (self._topics, config.community, config.site, config.description)
            for packet in (*discovery_packets(*site), controls_packet(*site)):
                self.link.publish(packet)

    def _send(self, messages: Iterable[m.Message]) -> None:
        for message in messages:
            self.link.publish(self._topics.encode(Envelope(self._config.site, message)))
