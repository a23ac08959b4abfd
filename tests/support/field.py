"""A real agent behind its real guards, on a simulated clock, with devices as awkward as real ones."""

import math
import random
from collections import defaultdict

from airobe_agent.agent import Agent
from airobe_agent.devices.driver import DeviceError, Value
from airobe_agent.devices.factory import hardware
from airobe_agent.devices.load_devices import RealLoads
from airobe_agent.devices.site import Site
from airobe_agent.devices.worker import BlockingWorker
from support.devices import config_of
from support.messages import MIDNIGHT_S, setpoints

READING_S = 5


class Device:
    """Gives its signals of `lag_s` ago, once every `period_s`, and takes commands until their timer ends."""

    def __init__(self, *controls):
        self.lag_s, self.period_s, self.on_change = 0, 1, ()
        self.says = {}  # in place of the truth: a function of it, which gives None for a dead sensor
        self.told, self.writes, self.now_s = {}, [], 0
        self._controls, self._past, self._sent = frozenset(controls), [], {}

    def held(self, control):
        power_kw, until_s = self.told.get(control, (None, 0))
        return power_kw if self.now_s <= until_s else None

    def show(self, **signals):
        self._past.append(signals)
        if self.now_s % self.period_s == 0 or not self._sent:
            for signal, number in self._past[max(-1 - self.lag_s, -len(self._past))].items():
                number = self.says.get(signal, float)(number)
                if signal not in self.on_change or self._sent.get(signal, (None,))[0] != number:
                    self._sent[signal] = (number, self.now_s)

    def read(self):
        return {
            signal: DeviceError("it does not answer")
            if number is None
            else Value(number, self.now_s - time_s)
            for signal, (number, time_s) in self._sent.items()
        }

    def controls(self):
        return self._controls

    def write(self, control, power_kw, valid_s):
        self.told[control] = (power_kw, self.now_s + valid_s)
        self.writes.append((control, power_kw))
        return valid_s / 2

    def holds(self, control):
        return True

    def release(self, control):
        self.told.pop(control, None)

    def close(self):
        pass


class Hybrid(Device):
    """A battery that ramps and, left alone, evens out the site; and PV that cannot tell what is cut."""

    def __init__(self, capacity_kwh=10, sun_kw=0.0, soc_pct=50.0):
        super().__init__("battery_kw", "pv_limit_kw")
        self.capacity_kwh, self.sun_kw, self.soc_pct = capacity_kwh, sun_kw, soc_pct
        self.reserve_pct = 0
        self.most_charge_kw, self.battery_kw, self.pv_kw = 5.0, 0.0, 0.0

    def step(self, grid_kw):
        wanted_kw, limit_kw = self.held("battery_kw"), self.held("pv_limit_kw")
        wanted_kw = self.battery_kw - grid_kw if wanted_kw is None else wanted_kw
        wanted_kw = min(
            max(wanted_kw, -5 * (self.soc_pct > self.reserve_pct)), self.most_charge_kw * (self.soc_pct < 100)
        )
        self.battery_kw += 0.6 * (wanted_kw - self.battery_kw)
        self.soc_pct += self.battery_kw / 36 / self.capacity_kwh
        self.pv_kw = min(self.sun_kw, math.inf if limit_kw is None else limit_kw)
        self.show(battery_kw=self.battery_kw, pv_kw=self.pv_kw, soc_pct=round(self.soc_pct))
        return self.battery_kw - self.pv_kw


class Turbine(Device):
    """It takes no limit."""

    wind_kw = 3.0

    def step(self, grid_kw):
        self.show(wind_kw=self.wind_kw)
        return -self.wind_kw


class Wallbox(Device):
    """With a car that ramps up at 2 kW a second."""

    def __init__(self):
        super().__init__("power_kw")
        self.plugged, self.power_kw = 1, 0.0

    def step(self, grid_kw):
        offered_kw = self.held("power_kw")
        self.power_kw = min(self.power_kw + 2, 4.14 if offered_kw is None else offered_kw) * self.plugged
        self.show(plugged=self.plugged, load_kw=self.power_kw)
        return self.power_kw


class Relay(Device):
    """In the supply of a tank or a pump, and with no timer. Off the network it says and hears nothing."""

    def __init__(self, rated_kw, *signals):
        super().__init__("switch")
        self.rated_kw, self.celsius, self.online, self.on, self.course = rated_kw, 55.0, True, True, []
        self._signals = signals

    def write(self, control, power_kw, valid_s):
        self.on = bool(power_kw) if self.online else self.on
        self.writes.append((control, power_kw))

    def holds(self, control):
        return not self.online or self.on == bool(self.writes[-1][1])

    def release(self, control):
        self.on |= self.online

    def step(self, grid_kw):
        self.course.append(self.on)
        signals = {"load_kw": self.rated_kw * self.on, "temperature_c": self.celsius}
        if self.online:
            self.show(**{signal: signals[signal] for signal in self._signals})
        return signals["load_kw"]


class Field:
    """One site with a grid meter. `devices` are named as in `toml`, whose drivers are never opened."""

    def __init__(self, toml, state_dir=None, system=None, **devices):
        self.meter, self.load_kw, self.grid_kw, self.dimmed, self.now_s = Device(), 1.0, 0.0, 0, 0
        self._random, self._devices = random.Random(1), devices
        steered = {name: each for name, each in devices.items() if isinstance(each, Wallbox | Relay)}
        tables = "".join(
            f'devices.{name}.driver = "dsmr2mqtt"\n' for name in ("meter", *devices.keys() - steered)
        )
        self.config = config = config_of(tables + toml, slot_minutes=60, forecast={"method": "none"})
        drivers = {"meter": self.meter, **devices} | {f"loads.{name}": devices[name] for name in steered}
        workers = {
            name: BlockingWorker(
                name, settings.model_copy(update={"max_age_s": 30}), drivers[name], self._clock
            )
            for name, settings in hardware(config.devices, config.loads).items()
        }
        of_loads = {name: workers.pop(f"loads.{name}") for name in steered}
        loads = RealLoads(of_loads, config.loads, self._clock) if steered else None
        self.site = Site(list(workers.values()), config.ratings, self._clock, loads)
        self.agent = Agent(config, state_dir, system=system)

    def plan(self, battery_kw, **more):
        now_s = MIDNIGHT_S + self.now_s
        assert self.agent.hear(setpoints([battery_kw], now_s, **more), now_s)[0].accepted

    def run(self, seconds):
        """The course of the grid's power, by the second, and of the agent's readings."""
        course = defaultdict(list)
        for _ in range(seconds):
            self.now_s += 1
            for device in (self.meter, *self._devices.values()):
                device.now_s = self.now_s
            powers_kw = [device.step(self.grid_kw) for device in self._devices.values()]
            self.grid_kw = self.load_kw + self._random.uniform(-0.02, 0.02) + sum(powers_kw)
            self.meter.show(grid_kw=self.grid_kw, dimmed=self.dimmed)
            course["grid_kw"].append(self.grid_kw)
            if self.now_s % READING_S == 0:
                now_s = MIDNIGHT_S + self.now_s
                course["readings"].append(self.agent.measure(self.site.read(now_s), now_s))
                command = self.agent.command(now_s)
                self.site.apply(command, now_s) if command else self.site.release()
        return course

    def warns(self, text):
        return any(text in warning for warning in self.agent.reading.warnings)

    def _clock(self):
        return self.now_s
