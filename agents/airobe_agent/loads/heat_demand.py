"""The heat that a store gives off: recorded by slot, and forecast with a reserve for the unexpected."""

from typing import NamedTuple

import numpy as np

from airobe_agent.loads.outdoors import Outdoors
from airobe_core.database import Database
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import Floats, TimeTable

SCHEMA = """
CREATE TABLE IF NOT EXISTS heat (
    load TEXT, time INTEGER, outflow_kw REAL, level_kwh REAL, PRIMARY KEY (load, time)
) WITHOUT ROWID;
"""
KEPT_DAYS = 28
FEWEST_DAYS = 2  # with less, a heater is left to its thermostat
HEATING_BELOW_C = 15.0
MOST_INFERRED_LOSS = 0.02  # an hour's share: beyond it, steady outflow is demand
NEARBY_HOURS = 1.0  # times of day this near one another share their draws


class _Fit(NamedTuple):
    """Arrays are by the slot of the day, counted from `start_s`."""

    start_s: int
    mean_kw: Floats
    mean_degrees: Floats
    kw_per_degree: float
    persistence: float  # of a slot's error, an hour later
    reserve_kwh: Floats
    high_kw: Floats  # the band's upper end, above the mean


class HeatDemand:
    """The outflow is demand and standing loss together, as the level and the heater's power show it."""

    def __init__(
        self, load_id: str, database: Database, slots: Slots, outdoors: Outdoors, loss: float | None
    ) -> None:
        self._id, self._database, self._slots, self._outdoors = load_id, database, slots, outdoors
        self._infers_loss, self.loss_per_hour = loss is None, loss or 0.0
        self._fit: _Fit | None = None
        self._fitted_s = 0
        self._last: tuple[int, float] | None = None

    def seed(self, demand: TimeTable) -> None:
        """Take `heat_kw` for the slots that have no record yet."""
        recent = demand.between(demand.end_s - KEPT_DAYS * DAY_S, demand.end_s)
        rows = zip(recent.times_s.tolist(), recent.columns["heat_kw"].tolist(), strict=True)
        self._database.write(
            (
                "INSERT OR IGNORE INTO heat VALUES (?, ?, ?, 0)",
                [(self._id, t, kw) for t, kw in rows if kw == kw],
            )
        )

    def record(self, slot_s: int, outflow_kw: float, level_kwh: float) -> None:
        """One slot, with the level at its start."""
        self._last = (slot_s, outflow_kw - level_kwh * self._loss_per_kwh)
        self._database.write(
            ("INSERT OR REPLACE INTO heat VALUES (?, ?, ?, ?)", [(self._id, slot_s, outflow_kw, level_kwh)])
        )

    def forecast(
        self, starts_s: Floats, heating_kw: float, risk: float
    ) -> tuple[Floats, Floats, Floats] | None:
        """For each slot the mean demand, its 0.9 quantile, and the level to keep at its end. None without
        history.

        The level is what it takes, at this risk, to get through the draws that exceed `heating_kw`, and on
        top of that an hour's unexpected demand.
        """
        start_s = int(starts_s[0])
        if not 0 <= start_s - self._fitted_s < (DAY_S if self._fit else HOUR_S):
            self._fit, self._fitted_s = self._fitted(start_s, heating_kw, risk), start_s
        if (fit := self._fit) is None:
            return None
        slots = self._slots
        times_s = np.append(start_s - slots.seconds, starts_s)
        of_day = ((times_s - fit.start_s) // slots.seconds).astype(int) % slots.per_day
        mean_kw = fit.mean_kw[of_day]
        if fit.kw_per_degree:
            mean_kw = mean_kw + fit.kw_per_degree * (self._degrees(times_s) - fit.mean_degrees[of_day])
        if self._last and self._last[0] == times_s[0]:
            mean_kw = mean_kw + (self._last[1] - mean_kw[0]) * fit.persistence ** (
                np.arange(len(times_s)) * slots.hours
            )
        mean_kw = mean_kw[1:].clip(0)
        return mean_kw, mean_kw + fit.high_kw[of_day[1:]], fit.reserve_kwh[of_day[1:]]

    @property
    def _loss_per_kwh(self) -> float:
        return float((1 - (1 - self.loss_per_hour) ** self._slots.hours) / self._slots.hours)

    def _degrees(self, starts_s: Floats) -> Floats:
        celsius = self._outdoors.at(starts_s + self._slots.seconds / 2)
        return np.zeros(len(starts_s)) if celsius is None else (HEATING_BELOW_C - celsius).clip(0)

    def _fitted(self, end_s: int, heating_kw: float, risk: float) -> _Fit | None:
        slots, start_s = self._slots, end_s - KEPT_DAYS * DAY_S
        self._database.write(
            (
                "DELETE FROM heat WHERE load = ? AND time < ? AND time > ? - 8640000",
                [(self._id, start_s, start_s)],
            )
        )
        sql = "SELECT time, outflow_kw, level_kwh FROM heat WHERE load = ? AND time >= ? AND time < ?"
        rows = np.array(self._database.read(sql, [self._id, start_s, end_s]), float).reshape(-1, 3)
        if len(rows) < FEWEST_DAYS * slots.per_day:
            return None
        if self._infers_loss and (warm := rows[:, 2] > 0.25 * rows[:, 2].max()).any():
            quiet = np.quantile(rows[warm, 1] / rows[warm, 2], 0.3)
            self.loss_per_hour = float(np.clip(quiet, 0, MOST_INFERRED_LOSS))
        demand_kw = np.full(KEPT_DAYS * slots.per_day, np.nan)
        demand_kw[((rows[:, 0] - start_s) // slots.seconds).astype(int)] = (
            rows[:, 1] - self._loss_per_kwh * (rows[:, 2])
        )
        known = ~np.isnan(demand_kw)
        degrees = self._degrees(start_s + slots.seconds * np.arange(len(known), dtype=float))
        reach = round(NEARBY_HOURS / slots.hours)

        def nearby(values: Floats, width: int) -> Floats:
            """As (sample, slot of the day), with NaN where nothing was recorded."""
            days = np.where(known, values, np.nan).reshape(KEPT_DAYS, -1)
            return np.concatenate([np.roll(days, shift, axis=1) for shift in range(-width, width + 1)])

        def daily(values: Floats) -> Floats:
            table = nearby(values, reach // 2)
            counts = np.count_nonzero(~np.isnan(table), axis=0)
            return np.asarray(
                np.where(counts, np.nansum(table, axis=0) / counts.clip(1), values[known].mean())
            )

        def upper(values: Floats, share: float) -> Floats:
            table = np.sort(nearby(values, reach), axis=0)
            counts = np.count_nonzero(~np.isnan(table), axis=0)
            ranks = np.ceil(share * (counts - 1).clip(0)).astype(int)
            return np.asarray(np.nan_to_num(table[ranks, np.arange(slots.per_day)]).clip(0))

        mean_kw, mean_degrees = daily(demand_kw), daily(degrees)
        off_kw, off_degrees = (
            np.where(known, values - np.tile(mean, KEPT_DAYS), 0)
            for values, mean in ((demand_kw, mean_kw), (degrees, mean_degrees))
        )
        slope = max(off_kw @ off_degrees / (off_degrees @ off_degrees + 1e-9), 0)
        slope *= slope**2 * (off_degrees @ off_degrees) > 0.1 * (
            off_kw @ off_kw
        )  # else the weather tells nothing
        error_kw, lag = off_kw - slope * off_degrees, max(round(1 / slots.hours), 1)
        persistence = float(np.clip(error_kw[lag:] @ error_kw[:-lag] / (error_kw @ error_kw + 1e-9), 0, 0.98))
        beyond_kwh = np.cumsum(np.nan_to_num(demand_kw) - heating_kw) * slots.hours
        needed_kwh = np.maximum.accumulate(beyond_kwh[::-1])[::-1] - beyond_kwh
        total_kwh = np.cumsum(error_kw) * slots.hours
        next_hour_kwh = np.append(total_kwh[lag:] - total_kwh[:-lag], np.zeros(lag)) - persistence * error_kw
        reserve_kwh = upper(needed_kwh, 1 - risk) + upper(next_hour_kwh, 0.9)
        return _Fit(
            start_s, mean_kw, mean_degrees, float(slope), persistence, reserve_kwh, upper(error_kw, 0.9)
        )
