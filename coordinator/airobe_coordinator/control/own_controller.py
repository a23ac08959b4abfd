"""A user's own controller. It chooses the batteries' power, and the rest is planned around that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from airobe_coordinator.control.problems import Posed
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.control.situation import Situation
from airobe_coordinator.planning.network import sum_rows
from airobe_coordinator.planning.problem import ROOT, Plan, Problem, Stores
from airobe_core.battery import clamp_kw, energy_after
from airobe_core.own_code import OwnCode, starts_at_another_time
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class ControlInputs:
    """All that is known when a plan is made. Tables run from the running slot to the end of tomorrow."""

    time: pd.Timestamp
    slot_minutes: int
    batteries: pd.DataFrame  # by site, those that can be steered now: their ratings and `energy_kwh`
    community: pd.DataFrame  # by time: prices, `net_kw`, `reserve_kw`, limits and `committed_kw`
    net_kw: pd.DataFrame  # by time and site: expected load less generation; the first row is as measured
    bands_kw: pd.DataFrame  # by time; the columns are (site, "load" or "pv", "low", "mid" or "high")


class Controller(Protocol):
    """Decides what the batteries do."""

    def plan(self, inputs: ControlInputs) -> pd.DataFrame | Mapping[str, Any]:
        """Each battery's kW by site, positive when charging: one number for the running slot, or one for
        each slot from it on. What is left out is 0."""


class OwnController:
    """Asks a `Controller`, and turns its answer into a schedule."""

    def __init__(self, name: str, timezone: str) -> None:
        self.code = OwnCode[Floats]("controller", name)
        self._timezone = timezone

    def schedule(
        self,
        situation: Situation,
        posed: Posed,
        committed_kw: Floats,
        now_s: float,
        solve: Callable[[Problem], Plan],
    ) -> Schedule | None:
        """None if it has failed, or if there is no battery to steer."""
        problem, assets = posed
        sites = [situation.layout.ids[row] for row in assets.battery_site]
        if not sites:
            return None
        inputs = self._inputs(situation, posed, committed_kw, now_s)
        times = inputs.community.index
        self.code.start(lambda controller: _as_table(controller.plan(inputs), sites, times))
        if (wanted_kw := self.code.result()) is None:
            return None
        stores = Stores.joined([problem.stores], problem.slots)
        power_kw, energy_kwh = _possible(situation, posed, stores, situation.periods.mean(wanted_kw))
        plan = solve(_with_batteries_fixed(problem, stores, power_kw))
        plan = replace(
            plan,
            power_kw=np.vstack([power_kw, plan.power_kw[len(sites) :]]),
            energy_kwh=np.vstack([energy_kwh, plan.energy_kwh[len(sites) :]]),
        )
        # With no breakpoint and no fee to answer, balancing moves a battery only to hold a limit.
        plain = replace(situation, grid=situation.grid.model_copy(update={"sharing_fee": 0.0}))
        return Schedule(now_s, plain, problem, assets, plan, (), float(situation.export_price[0]))

    def _inputs(
        self, situation: Situation, posed: Posed, committed_kw: Floats, now_s: float
    ) -> ControlInputs:
        """Copies throughout, so that the controller can change nothing of ours."""
        layout, outlook, present = situation.layout, situation.outlook, situation.present
        times = pd.to_datetime(outlook.times_s, unit="s", utc=True).tz_convert(self._timezone).rename("time")
        rows, ids = posed.assets.battery_site, pd.Index(layout.ids, name="site")
        net_kw = outlook.mean_kw.copy()
        net_kw[:, 0] = np.where(np.isnan(present.net_kw), net_kw[:, 0], present.net_kw)
        edges_s = outlook.start_s + outlook.step_s * np.arange(len(outlook) + 1.0)
        import_kw, export_kw = layout.limits_kw(situation.orders, edges_s)
        prices = situation.prices.columns
        community = {
            "import_price": prices["import_price"],
            "export_price": prices["export_price"],
            "price_estimated": prices["estimated"] > 0,
            "net_kw": net_kw.sum(axis=0),
            "reserve_kw": situation.reserve_kw,
            "import_limit_kw": import_kw[ROOT],
            "export_limit_kw": export_kw[ROOT],
            "committed_kw": committed_kw,
        }
        batteries = vars(layout.fleet.take(rows)) | {"energy_kwh": present.energy_kwh[rows]}
        bands = pd.MultiIndex.from_product([ids, ["load", "pv"], ["low", "mid", "high"]])
        return ControlInputs(
            time=pd.Timestamp(now_s, unit="s", tz=self._timezone),
            slot_minutes=outlook.step_s // 60,
            batteries=pd.DataFrame(batteries, ids[rows], copy=True),
            community=pd.DataFrame(community, times, copy=True),
            net_kw=pd.DataFrame(net_kw.T, times, ids),
            bands_kw=pd.DataFrame(outlook.bands.reshape(-1, len(times)).T, times, bands, copy=True),
        )


def _as_table(answer: Any, sites: list[str], times: "pd.Index[Any]") -> Floats:
    """As (battery, slot)."""
    if not hasattr(answer, "items"):
        raise TypeError(f"plan() returned a {type(answer).__name__}; return kW by site, such as a dict")
    table, row_of = np.zeros((len(sites), len(times))), {site: row for row, site in enumerate(sites)}
    for site, values in answer.items():
        power_kw = np.atleast_1d(np.asarray(values, float))
        if power_kw.ndim > 1 or not np.isfinite(power_kw).all():
            raise ValueError(f"plan() must give {site!r} a finite number, or a series of them")
        if starts_at_another_time(values, times[0]):
            raise ValueError(f"plan() must start with the running slot, {times[0]}, for {site!r}")
        if site in row_of:
            table[row_of[site], : len(power_kw)] = power_kw[: len(times)]
    if len(answer.keys()) and not any(site in row_of for site, _ in answer.items()):
        raise ValueError("plan() names none of the sites in inputs.batteries; use those as keys")
    return table


def _possible(situation: Situation, posed: Posed, stores: Stores, wanted_kw: Floats) -> tuple[Floats, Floats]:
    """The nearest power that the ratings, the owners' rules and the energy allow, and that energy."""
    rows = len(wanted_kw)
    fleet, level_kwh = situation.layout.fleet.take(posed.assets.battery_site), stores.energy_kwh[:rows]
    power_kw = wanted_kw.clip(
        -np.asarray(stores.max_discharge_kw)[:rows], np.asarray(stores.max_charge_kw)[:rows]
    )
    energy_kwh = np.empty(power_kw.shape)
    for period, hours in enumerate(situation.periods.hours):
        power_kw[:, period] = clamp_kw(fleet, level_kwh, power_kw[:, period], hours)
        energy_kwh[:, period] = level_kwh = energy_after(fleet, level_kwh, power_kw[:, period], hours)
    return power_kw, energy_kwh


def _with_batteries_fixed(problem: Problem, stores: Stores, power_kw: Floats) -> Problem:
    """Their power becomes part of their nodes' demand, which leaves curtailment and loads to plan."""
    free = (np.arange(len(stores)) >= len(power_kw))[:, None]
    resting = {
        name: getattr(stores, name) * free for name in ("max_charge_kw", "max_discharge_kw", "min_kwh")
    }
    net_kw = problem.tree.net_kw + sum_rows(power_kw, stores.node[: len(power_kw)], len(problem.tree))
    return replace(problem, tree=replace(problem.tree, net_kw=net_kw), stores=replace(stores, **resting))
