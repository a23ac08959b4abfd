"""The real coordinator on the simulated clock, told only what it may know by then."""

from pathlib import Path

import numpy as np

from airobe_coordinator.books.intake import Record
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import PRICE_DAYS, Coordinator
from airobe_core.fields import LARGEST
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.topics import Envelope
from airobe_testbed.loop.cues import CoordinatorPhase, CoordinatorReport, Promises, Strategy
from airobe_testbed.scenario import Scenario

SITE_HEADROOM = 10  # max_site_kw is at least this many times a scenario's largest power


class CoordinatorNode:
    """The coordinator, with the scenario as its source of prices and weather."""

    def __init__(
        self,
        scenario: Scenario,
        strategy: Strategy,
        state_dir: Path | None,
        now_s: float,
        record: Record | None = None,
    ) -> None:
        spec, self._scenario = scenario.spec, scenario
        max_site_kw = min(max(strategy.control.max_site_kw, SITE_HEADROOM * _largest_kw(scenario)), LARGEST)
        # In lock-step everything that will come has come, so there is nothing to wait for.
        timing = {"forecast_deadline_seconds": 0, "balance_seconds": scenario.step_s}
        control = strategy.control.model_copy(update={"max_site_kw": max_site_kw, **timing})
        settings = CommunitySettings(
            community=spec.name,
            timezone=spec.timezone,
            slot_minutes=spec.slot_minutes,
            currency=spec.currency,
            control=control,
            grid=spec.grid,
            market=spec.market,
            feeders=spec.feeders,
            sites=spec.ratings,
        )
        self.coordinator = Coordinator(settings, state_dir, now_s, record)
        self._published_s: int | None = None
        self._refused = 0
        self._weather_told: tuple[float, int] | None = None

    def perform(self, phase: CoordinatorPhase, now_s: float) -> tuple[list[Envelope], CoordinatorReport]:
        coordinator, report = self.coordinator, CoordinatorReport()
        if phase == "announce":
            self._tell_news(now_s)
            said = coordinator.announce(now_s)
        elif phase == "step":
            said = coordinator.step(now_s)
            report.promises = self._promises(now_s)
            schedule = coordinator.controller.schedule
            report.solver_failures = int(
                bool(schedule and schedule.made_s == now_s and schedule.plan.failure)
            )
            if own := coordinator.controller.scheduler.own:
                report.controller_failures, own.code.failures = own.code.failures, 0
        else:
            said = coordinator.confirm()
        refused = coordinator.roster.refused.total()
        report.refused, self._refused = refused - self._refused, refused
        return said, report

    def _tell_news(self, now_s: float) -> None:
        scenario, coordinator = self._scenario, self.coordinator
        first, published_s = self._published_s is None, scenario.published_until_s(now_s)
        if published_s != self._published_s:
            since_s = self._published_s or scenario.slots.day_start(now_s, -PRICE_DAYS[0])
            coordinator.update_prices(scenario.known_prices(now_s).between(since_s, published_s), now_s)
            self._published_s = published_s
            if scenario.prices.end_s < published_s:  # they are not late: there will be no more
                coordinator.controller.scheduler.end_s = scenario.prices.end_s
        # The weather is hourly, and its forecast comes with the prices.
        news, self._weather_told = self._weather_told, ((now_s - scenario.start_s) // HOUR_S, published_s)
        if (
            news != self._weather_told
            and coordinator.settings.control.plans
            and (weather := scenario.known_weather(now_s))
        ):
            recent_s = weather.end_s - 4 * DAY_S
            coordinator.weather.update(weather if first else weather.between(recent_s, weather.end_s))

    def _promises(self, now_s: float) -> Promises | None:
        day = self.coordinator.controller.scheduler.day
        if day is None or not day.outlook.start_s == now_s == self._scenario.slots.day_start(now_s):
            return None
        return Promises(
            day.committed_kw.tolist(),
            day.protected_kw.tolist(),
            day.outlook.total_median_kw.tolist(),
            day.protection.reported(day.outlook),
        )


def _largest_kw(scenario: Scenario) -> float:
    fleet = scenario.fleet
    powers_kw = [column for table in scenario.histories.values() for column in table.columns.values()]
    powers_kw += [fleet.max_charge_kw, fleet.max_discharge_kw]
    powers_kw += [np.array([site.pv_peak_kw or 0.0 for site in scenario.spec.sites])]
    return max(float(np.nanmax(column, initial=0)) for column in powers_kw)
