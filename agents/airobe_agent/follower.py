"""The site's own control loop, which has the last word on its devices.

What comes first: the battery's safety, the site's fuse, the grid operator, the owner's rules, the member's
wish, the plan.
"""

import math
from typing import NamedTuple

from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Command
from airobe_agent.devices.plausibility import DISTRUST_S, Lasting
from airobe_agent.plans import Planned
from airobe_core.battery import NO_BATTERY
from airobe_core.messages import Reading
from airobe_core.slots import HOUR_S

SHORTEST_HOLD_S = 60  # of a command: long enough for a device's revert timer to ride out a hiccup
DAMPING_S = 4.0  # of our own self-consumption, against meter noise and lags that are not known
LIMIT_KEPT_S = 120.0  # after a PV limit last held anything back, as the sun returns faster than we see it
GRID_CHARGING_KEPT_S = 60.0  # or every passing cloud would write the inverter's switch
HELP_WITHIN_S = 15.0  # a battery answers within 12 s
MARGIN_KW = 0.1


class Demands(NamedTuple):
    """What the site asks of its battery, beside the plan."""

    lowest_kw: float = -math.inf  # by the member's wishes
    dimmed: bool = False
    steered_kw: float = 0.0
    loads: dict[str, float | None] | None = None  # their commands, which are only passed on


class Room(NamedTuple):
    """What the steered loads may draw together."""

    kw: float
    watched: bool  # False if there is a fuse, and the household's load is not known
    dimmed: bool


class Follower:
    """Turns the plan, or the lack of one, into a command for the devices."""

    def __init__(self, settings: SiteSettings) -> None:
        self.hold_s = max(settings.reading_seconds, SHORTEST_HOLD_S)
        self._settings = settings
        self._battery = settings.battery or NO_BATTERY
        self._import_kw = math.inf if settings.import_limit_kw is None else settings.import_limit_kw
        self._export_kw = math.inf if settings.export_limit_kw is None else settings.export_limit_kw
        self._damped: tuple[float, float] | None = None  # (time, kW) of the surplus
        self._limited_s = self._grid_charged_s = self._unhelped_s = -math.inf
        self._overrun = Lasting(HELP_WITHIN_S)

    def room(self, reading: Reading, planned: Planned | None, dimmed: bool) -> Room:
        """With the battery's help."""
        surplus_kw = self._surplus_kw(reading, planned)
        if surplus_kw is None:
            return Room(self._settings.dimmed_kw if dimmed else math.inf, self._import_kw == math.inf, dimmed)
        lowest_kw = reading.battery_kw or 0.0
        most_kw = self._most_import_kw(surplus_kw, dimmed)
        overrun = reading.steered_kw + lowest_kw - surplus_kw > most_kw + MARGIN_KW
        # A battery that runs itself, or takes only a mode, may not help as its ratings promise.
        if self._overrun(overrun and self.hold_s <= SHORTEST_HOLD_S, reading.time):
            self._unhelped_s = reading.time
        if reading.energy_kwh is not None and abs(reading.time - self._unhelped_s) > DISTRUST_S:
            lowest_kw = self._within_ratings(
                (reading.battery_range_kw or (-math.inf,))[0], reading, self.hold_s
            )
        return Room(most_kw + surplus_kw - min(lowest_kw, 0.0), True, dimmed)

    def command(
        self, reading: Reading, planned: Planned | None, demands: Demands, now_s: float
    ) -> Command | None:
        """None leaves all devices to themselves. `planned` is None without a plan that may be followed."""
        settings, own_kw = self._settings, self._surplus_kw(reading, planned)
        valid_s = min(self.hold_s, planned.left_s) if planned else self.hold_s
        surplus_kw = None if own_kw is None else own_kw - demands.steered_kw
        if surplus_kw is not None and surplus_kw - (reading.battery_kw or 0.0) > self._export_kw - MARGIN_KW:
            self._limited_s = now_s
        limiting = abs(now_s - self._limited_s) < LIMIT_KEPT_S

        # Held-back PV hides the surplus from an inverter, which would then never start to charge.
        needed = (limiting and surplus_kw is not None) or demands.lowest_kw > -math.inf
        battery_kw = self._wish_kw(reading, planned, surplus_kw, needed)
        if battery_kw is not None:
            import_kw = self._most_import_kw(own_kw or 0.0, demands.dimmed)
            if surplus_kw is None:  # else the surplus allows for them
                import_kw = max(import_kw - demands.steered_kw, 0.0)
            battery_kw = self._allowed_kw(max(battery_kw, demands.lowest_kw), surplus_kw, reading, import_kw)
            battery_kw = self._within_ratings(battery_kw, reading, valid_s)
            if (planned or demands.lowest_kw > 0) and battery_kw > max(surplus_kw or 0.0, 0.0) + MARGIN_KW:
                self._grid_charged_s = now_s

        limit_kw = planned.pv_limit_kw if planned else None
        if self._export_kw < math.inf and (limiting or surplus_kw is None):
            used_kw = (reading.load_kw or 0.0) + demands.steered_kw + self._expected_kw(battery_kw, reading)
            limit_kw = max(min(self._export_kw + used_kw, math.inf if limit_kw is None else limit_kw), 0.0)
        if not settings.curtailable:
            limit_kw = None
        if battery_kw is None and limit_kw is None and not demands.loads:
            return None
        asked = bool(planned) or demands.lowest_kw > 0
        from_grid = (
            settings.grid_charging and asked and abs(now_s - self._grid_charged_s) < GRID_CHARGING_KEPT_S
        )
        return Command(battery_kw, limit_kw, valid_s, from_grid, demands.loads)

    def _surplus_kw(self, reading: Reading, planned: Planned | None) -> float | None:
        """Generation, as far as the plan lets it run, less the load that cannot be steered."""
        if reading.load_kw is None or reading.pv_kw is None:
            return None
        generation_kw = reading.pv_kw + reading.wind_kw
        if planned and planned.pv_limit_kw is not None and self._settings.curtailable:
            generation_kw = min(generation_kw, planned.pv_limit_kw)
        return generation_kw - reading.load_kw

    def _most_import_kw(self, own_surplus_kw: float, dimmed: bool) -> float:
        """Dimming limits only what can be steered, and not the household."""
        return (
            min(self._import_kw, max(-own_surplus_kw, 0.0) + self._settings.dimmed_kw)
            if dimmed
            else self._import_kw
        )

    def _wish_kw(
        self, reading: Reading, planned: Planned | None, surplus_kw: float | None, needed: bool
    ) -> float | None:
        """What the battery should do, before any rule or limit. None hands it back, unless it is `needed`."""
        if self._settings.battery is None or reading.energy_kwh is None:
            return None
        if planned:
            self._damped = None
            if surplus_kw is None or planned.grid_band_kw is None:
                return planned.battery_kw
            lowest_kw, highest_kw = planned.grid_band_kw
            return min(max(planned.battery_kw, lowest_kw + surplus_kw), highest_kw + surplus_kw)
        if self._settings.runs_itself and not needed:
            self._damped = None
            return None
        return 0.0 if surplus_kw is None else self._damp(surplus_kw, reading.time)

    def _damp(self, surplus_kw: float, time_s: float) -> float:
        if self._damped and time_s >= self._damped[0]:
            since_s, before_kw = self._damped
            surplus_kw += (before_kw - surplus_kw) * math.exp((since_s - time_s) / DAMPING_S)
        self._damped = (time_s, surplus_kw)
        return surplus_kw

    def _allowed_kw(
        self, battery_kw: float, surplus_kw: float | None, reading: Reading, import_kw: float
    ) -> float:
        """Within the owner's rules, and then within the fuse and the inverter's rating."""
        settings = self._settings
        if not settings.grid_charging:
            battery_kw = min(battery_kw, max(surplus_kw or 0.0, 0.0))
        if not settings.battery_export:
            battery_kw = max(battery_kw, min(surplus_kw or 0.0, 0.0))
        if settings.ac_limit_kw is not None and reading.pv_kw is not None:
            battery_kw = max(battery_kw, min(reading.pv_kw - settings.ac_limit_kw, 0.0))
        if surplus_kw is None:  # the battery alone must not overrun the fuse
            return min(max(battery_kw, -self._export_kw), import_kw)
        return min(max(battery_kw, surplus_kw - self._export_kw), surplus_kw + import_kw)

    def _within_ratings(self, battery_kw: float, reading: Reading, valid_s: float) -> float:
        """The nearest power that the battery can hold for as long as the command does."""
        battery, kwh, hours = self._battery, reading.energy_kwh or 0.0, valid_s / HOUR_S
        if battery_kw > 0:
            room_kw = max(battery.capacity_kwh - kwh, 0.0) / (battery.charge_efficiency * hours)
            return min(battery_kw, battery.max_charge_kw, room_kw)
        left_kw = max(kwh - battery.min_kwh, 0.0) * battery.discharge_efficiency / hours
        return max(battery_kw, -battery.max_discharge_kw, -left_kw) + 0.0

    @staticmethod
    def _expected_kw(battery_kw: float | None, reading: Reading) -> float:
        """What the battery will really do."""
        if battery_kw is None:
            return reading.battery_kw or 0.0
        lowest_kw, highest_kw = reading.battery_range_kw or (battery_kw, battery_kw)
        return min(max(battery_kw, lowest_kw), highest_kw)
