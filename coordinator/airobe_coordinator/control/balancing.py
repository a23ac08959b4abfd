"""Between plans: correct the running slot's setpoints from live readings, along the tree of connections.

The plan is cheapest for one net demand, but its prices hold more widely. When the exchange would cross a
breakpoint of the cost (zero, the commitment, the month's peak), the batteries for which that pays hold it
there. A limit is held by every means: curtailment is released first, then batteries move, generation is
curtailed, and at last loads wait, those with most time first.

The correction is fed forward from load and generation, so late readings make it late but cannot make it
oscillate. Only the slot's energy is fed back, and slowly.
"""

import math
from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.few_moves import LEEWAY_KW, MANY_SITES, spare_most
from airobe_coordinator.control.present import LIMITS_ONLY, STEERED, Present
from airobe_coordinator.control.running_slot import Exchanged
from airobe_coordinator.control.schedule import Knee, Schedule, limit_kw
from airobe_coordinator.control.shedding import load_limits_kw
from airobe_coordinator.control.units import NodesKw, Range, Units
from airobe_coordinator.planning.problem import Flags
from airobe_core.battery import power_range_kw
from airobe_core.fields import LARGEST
from airobe_core.timetable import Floats

AT_KNEE_KW = 0.02
# A load derived from meters that are read at different moments echoes the battery. Smoothing damps that.
SMOOTHING_S = {"slot": 20.0, "instant": 4.0}
DEADBAND_KW = 0.05  # for one site; many sites' small errors mostly cancel, so it grows as their root
SHORT_HOURS = 1 / 60
LIMIT_KEPT_S = 120.0  # after generation was last curtailed, as the sun returns faster than we see it
INDIFFERENT_IN_PRICES = 0.003


class Correction(NamedTuple):
    """The running slot's setpoints. Arrays are by site, and the last by load; NaN is none."""

    battery_kw: Floats
    pv_limit_kw: Floats
    band_kw: Floats | None  # (2, site): what each agent keeps its own meter within
    holds_limit: Flags  # where a site that steers itself is needed for a limit
    load_limit_kw: Floats


class Balancer:
    """For one slot of one schedule."""

    def __init__(self, schedule: Schedule, slot: int, slot_means: bool, before: "Balancer | None") -> None:
        """With `slot_means` a reading stands for the whole slot, as in a testbed that takes one step a
        slot."""
        situation, plan = schedule.situation, schedule.plan
        self.schedule, self.slot, self._slot_means = schedule, slot, slot_means
        self._layout = layout = situation.layout
        self._period = period = int(situation.periods.of_slot[slot])
        self._forecast_kw, self._fee = situation.outlook.mean_kw[:, slot], situation.grid.sharing_fee
        self._smoothing_s = SMOOTHING_S["instant" if self._fee else situation.grid.netting]
        self._curtailed_share = schedule.curtailed_kw[:, period] / np.maximum(
            schedule.generation_kw[:, period], 1e-9
        )
        self._load_kw = np.nan_to_num(schedule.load_kw[:, period])
        self._limits: tuple[object, Floats, Floats] = (None, np.zeros(0), np.zeros(0))

        # What a kWh is worth to each battery on its AC side. NaN, where that is not known, allows every move.
        prices, value = plan.prices if slot == 0 else None, np.full(len(layout.ids), np.nan)
        if prices:
            value[schedule.assets.battery_site] = prices.stored[: len(schedule.assets.battery_site)]
        indifferent = INDIFFERENT_IN_PRICES * situation.dearest_price
        self._bid = value * layout.fleet.charge_efficiency
        self._ask = value / layout.fleet.discharge_efficiency + layout.fleet.wear_cost
        self._indifferent, self._price = indifferent, prices.root if prices else math.nan

        planned_kw, exchanged = plan.grid_kw[period], situation.exchanged if slot == 0 else Exchanged()
        self._floors: list[tuple[Knee, float]] = []  # with the price beyond each, nearest first
        self._ceilings: list[tuple[Knee, float]] = []
        price = schedule.lowest_price
        for knee in schedule.knees if slot == 0 else ():
            at_kw = exchanged.rest_kw(knee.kw) if knee.on_slot_mean else knee.kw
            if at_kw <= planned_kw + AT_KNEE_KW and math.isfinite(knee.step):
                self._floors.insert(0, (knee, price))
            price += knee.step
            if at_kw >= planned_kw - AT_KNEE_KW:
                self._ceilings.append((knee, price))
        meters_kw = plan.exchange_kw[layout.meter, period]
        self._importing, self._exporting = meters_kw > AT_KNEE_KW, meters_kw < -AT_KNEE_KW

        follows = before is not None and before._layout is layout
        self._smoothed: tuple[float, Floats] | None = before._smoothed if before and follows else None
        self._curtailed_s: float = before._curtailed_s if before else -math.inf
        self._in_force: Correction | None = None

    def correct(self, present: Present, exchanged: Exchanged, now_s: float) -> Correction:
        """Small changes wait, and return the last correction itself, unless a limit needs them."""
        layout, loads = self._layout, present.loads
        steered, on_call = present.batteries(STEERED), present.batteries(LIMITS_ONLY)
        net_kw = np.where(np.isnan(present.net_kw), self._forecast_kw, present.net_kw)
        fixed_kw = net_kw + present.unsteered_loads_kw + present.battery_kw * ~(steered | on_call)
        wanted_kw = np.minimum(np.maximum(self._load_kw, loads.least_kw), loads.most_kw)
        drawn_kw = wanted_kw if self._slot_means else loads.power_kw
        if layout.loads:
            fixed_kw += np.bincount(layout.load_site, drawn_kw, len(net_kw))
        generation_kw = present.generation_kw * (layout.curtailable & (present.state >= LIMITS_ONLY))
        ranges = self._ranges(
            present, steered | on_call, net_kw if not layout.has_rules else fixed_kw, exchanged
        )
        start_kw = np.where(on_call, -net_kw, self.schedule.battery_kw[:, self._period])
        planned_kw = self._curtailed_share * generation_kw
        # Curtailment that was planned only for a limit is found again below, as far as it is still needed.
        paying = ~(self._price + layout.curtail_price > self._indifferent)
        units = Units(layout, ranges[-1].nearest(start_kw), planned_kw * paying, generation_kw)
        start_kw = units.battery_kw.copy()

        smoothed_kw = self._smooth(fixed_kw, now_s)
        own_kw = layout.own_kw(smoothed_kw, present.generation_kw)
        free = ranges if not on_call.any() else [each.pinned(on_call, start_kw) for each in ranges]
        band_kw = self._hold_knees(
            units, own_kw, free, generation_kw * (paying & (planned_kw > 0)), exchanged
        )
        if self.schedule.plan.grid_kw[self._period] <= AT_KNEE_KW:
            # The smoothed surplus outlasts a cloud, and would have what is left of the sun curtailed.
            units.release(float((fixed_kw - smoothed_kw).sum()))

        own_kw = layout.own_kw(fixed_kw, present.generation_kw)
        nodes_kw, held = self._limits_kw(own_kw, now_s), False
        if nodes_kw:
            held = units.hold(nodes_kw, ranges, np.maximum(planned_kw, units.curtailed_kw), generation_kw)
        load_limit_kw = np.full(len(layout.loads), np.nan)
        if nodes_kw and layout.loads:
            load_limit_kw = load_limits_kw(
                units, nodes_kw, ranges[-1], loads, drawn_kw, wanted_kw, self._slot_means
            )
        if band_kw is not None:
            meters_kw = fixed_kw + units.battery_kw + units.curtailed_kw
            band_kw = (
                np.array([np.minimum(band_kw[0], meters_kw), np.maximum(band_kw[1], meters_kw)])
                if held
                else band_kw
            )
        needed = on_call & (np.abs(units.battery_kw - start_kw) > 1e-6)
        if self._in_force and len(net_kw) > MANY_SITES:
            spare_most(units, self._in_force.battery_kw, ranges[-1], nodes_kw)
        correction = Correction(
            units.battery_kw,
            self._pv_limits_kw(units, own_kw, nodes_kw, now_s),
            band_kw,
            needed,
            load_limit_kw,
        )
        if self._in_force is None or _differs(correction, self._in_force, 1e-3 if held else DEADBAND_KW):
            self._in_force = correction
        return self._in_force

    def _ranges(self, present: Present, usable: Flags, net_kw: Floats, exchanged: Exchanged) -> list[Range]:
        """First what each battery could keep up for the rest of the slot, which spares those that are nearly
        full or empty, and then for a minute."""
        layout, found = self._layout, []
        energy_kwh = np.where(usable, present.energy_kwh, 0)
        lasting = (
            [exchanged.left_hours]
            if self._slot_means
            else [max(exchanged.left_hours, SHORT_HOURS), SHORT_HOURS]
        )
        for hours in lasting:
            lowest_kw, highest_kw = power_range_kw(layout.fleet, energy_kwh, hours)
            if layout.has_rules:
                highest_kw = np.where(
                    layout.grid_charging, highest_kw, np.minimum(highest_kw, (-net_kw).clip(0))
                )
                lowest_kw = np.where(
                    layout.battery_export, lowest_kw, np.maximum(lowest_kw, (-net_kw).clip(max=0))
                )
            delivered = Range(present.lowest_kw, present.highest_kw)
            found.append(Range(delivered.nearest(lowest_kw) * usable, delivered.nearest(highest_kw) * usable))
        return found

    def _smooth(self, net_kw: Floats, now_s: float) -> Floats:
        if self._smoothed and not self._slot_means and now_s >= self._smoothed[0]:
            since_s, before_kw = self._smoothed
            net_kw = net_kw + (before_kw - net_kw) * math.exp((since_s - now_s) / self._smoothing_s)
        self._smoothed = (now_s, net_kw)
        return net_kw

    def _hold_knees(
        self, units: Units, own_kw: Floats, ranges: list[Range], planned_kw: Floats, exchanged: Exchanged
    ) -> Floats | None:
        """Each site's own meter first, if sharing has a fee, and then the community's. Returns the meters'
        bands."""
        layout, band_kw, fee = self._layout, None, self._fee * self._importing
        lowest_kw, highest_kw = np.full(len(own_kw), -np.inf), np.full(len(own_kw), np.inf)
        if self._fee and self.slot == 0:
            floor_kw, ceiling_kw = np.where(self._exporting, -np.inf, 0), np.where(self._importing, np.inf, 0)
            lowest_kw[layout.meter], highest_kw[layout.meter] = floor_kw, ceiling_kw
            paying = [self._paying(each, units, self._price, self._price + self._fee) for each in ranges]
            units.hold((own_kw, lowest_kw, highest_kw), paying, planned_kw, None)
            meters_kw = units.exchange_kw(own_kw)[layout.meter]
            lowest_kw[layout.meter], highest_kw[layout.meter] = (
                np.minimum(floor_kw, meters_kw),
                np.maximum(ceiling_kw, meters_kw),
            )
            stores = ~(self._bid < self._price - self._indifferent)
            serves = ~(self._ask > self._price + self._fee + self._indifferent)
            band_kw = np.array([np.where(stores, floor_kw, -np.inf), np.where(serves, ceiling_kw, np.inf)])
            band_kw = band_kw.clip(-LARGEST, LARGEST)
        for sign, knees in ((1, self._ceilings), (-1, self._floors)):
            for knee, price in knees:
                at_kw = exchanged.rest_kw(knee.kw) if knee.on_slot_mean else knee.kw
                if sign * (own_kw.sum() + units.total_kw - at_kw) <= 1e-9:
                    break
                lowest_kw[0], highest_kw[0] = (-np.inf, at_kw) if sign > 0 else (at_kw, np.inf)
                paying = [self._paying(each, units, price + fee, price + fee) for each in ranges]
                spare_kw = (
                    units.generation_kw * (price + layout.curtail_price < 0)
                    if sign < 0 and price < 0
                    else None
                )
                units.hold((own_kw, lowest_kw, highest_kw), paying, planned_kw, spare_kw)
        return band_kw

    def _paying(
        self, whole: Range, units: Units, low_price: Floats | float, high_price: Floats | float
    ) -> Range:
        """The part of a range in which taking more at the low price pays, or giving more at the high one."""
        low, high, now_kw = low_price - self._indifferent, high_price + self._indifferent, units.battery_kw
        highest_kw = np.where(
            self._bid < low, np.where(self._ask < low, now_kw, np.maximum(now_kw, 0)), np.inf
        )
        lowest_kw = np.where(
            self._ask > high, np.where(self._bid > high, now_kw, np.minimum(now_kw, 0)), -np.inf
        )
        return Range(np.maximum(whole.lowest_kw, lowest_kw), np.minimum(whole.highest_kw, highest_kw))

    def _limits_kw(self, own_kw: Floats, now_s: float) -> NodesKw | None:
        """Each node's own net demand, and its least and most exchange now. None if nothing has a limit."""
        orders = [order for order in self.schedule.situation.orders if order.holds_at(now_s)]
        if orders != self._limits[0]:
            import_kw, export_kw = self._layout.limits_kw(orders, np.array([now_s, now_s + 1]))
            limited = np.isfinite([import_kw, export_kw]).any()
            self._limits = (orders, -export_kw[:, 0], import_kw[:, 0].copy() if limited else np.zeros(0))
        return (own_kw, self._limits[1], self._limits[2]) if len(self._limits[2]) else None

    def _pv_limits_kw(self, units: Units, own_kw: Floats, nodes_kw: NodesKw | None, now_s: float) -> Floats:
        """For a while after any curtailing, each site is limited to its share of the room that is left."""
        limits_kw = limit_kw(units.generation_kw, units.curtailed_kw)
        if units.curtailed_kw.max() > 1e-6:
            self._curtailed_s = now_s
        if nodes_kw and not self._slot_means and 0 <= now_s - self._curtailed_s < LIMIT_KEPT_S:
            layout, free = self._layout, np.isnan(limits_kw) & (units.generation_kw > 0)
            spare_kw = np.maximum(layout.peak_kw - units.generation_kw, 0) * free
            bright_kw = own_kw - layout.own_kw(spare_kw, -spare_kw)
            cut_kw = units.curtailment_for((bright_kw, *nodes_kw[1:]), spare_kw)
            limits_kw = np.where(free & (cut_kw > 1e-6), units.generation_kw + spare_kw - cut_kw, limits_kw)
        return limits_kw


def _differs(new: Correction, old: Correction, deadband_kw: float) -> bool:
    new_kw, old_kw = (
        np.concatenate([each.battery_kw, each.pv_limit_kw, each.load_limit_kw]) for each in (new, old)
    )
    moved_kw = np.abs(new_kw - old_kw)
    return bool(
        moved_kw.sum(where=moved_kw == moved_kw) > deadband_kw * math.sqrt(len(new.battery_kw))
        or (moved_kw > LEEWAY_KW + deadband_kw).any()
        or (np.isnan(new_kw) != np.isnan(old_kw)).any()
        or (new.holds_limit != old.holds_limit).any()
        or (
            new.band_kw is not None
            and old.band_kw is not None
            and np.abs(new.band_kw - old.band_kw).max() > deadband_kw
        )
    )
