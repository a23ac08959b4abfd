"""The two kinds of block of the interior-point method: the grid's side of the model, and batteries."""

import numpy as np

from airobe_coordinator.planning.interior import Block, centred
from airobe_coordinator.planning.program import Indices, Program
from airobe_coordinator.planning.storage import Storage
from airobe_core.timetable import Floats

# Bounds that meet are parted by this much, as the method needs an inside.
LEAST_WIDTH = 1e-7


class GridBlock(Block):
    """The Pyomo model without batteries. All of its rows are shared; an inequality gets a spare variable."""

    def __init__(self, program: Program, prices: Floats, product: float) -> None:
        self._variables, self._rows = len(program.cost), len(program.rhs)
        loose = np.flatnonzero(~program.equality)
        self._row = np.append(program.row, loose)
        self._column = np.append(program.column, self._variables + np.arange(len(loose)))
        self._value = np.append(program.value, np.ones(len(loose)))
        self._cost = np.append(program.cost, np.zeros(len(loose)))
        # Each pair of entries in a column adds to one entry of the matrix for the prices.
        firsts, ends = (np.searchsorted(self._column, self._column, side) for side in ("left", "right"))
        one = np.repeat(np.arange(len(firsts)), ends - firsts)
        self._pairs = one, firsts[one] + np.arange(len(one)) - np.searchsorted(one, one)

        # Every variable on the grid's side starts from 0.
        least = np.bincount(
            program.row, np.minimum(program.value * program.upper[program.column], 0), self._rows
        )
        width = np.maximum(np.append(program.upper, (program.rhs - least)[loose]), LEAST_WIDTH)
        largest = np.ones(len(width))
        np.maximum.at(largest, self._column, np.abs(self._value))
        self.weight = width * largest
        self.slack = centred(width, self._cost - self._earned(prices), product * self.weight)
        self.dual = product * self.weight / self.slack

    @property
    def x(self) -> Floats:
        return self.slack[0, : self._variables]

    def factor(self, prices: Floats) -> Floats:
        self._gain = self._earned(prices) - self._cost
        self._give: Floats = 1 / (self.dual / self.slack).sum(axis=0)
        one, other = self._pairs
        products = self._value[one] * self._value[other] * self._give[self._column[one]]
        places = self._row[one] * self._rows + self._row[other]
        return np.bincount(places, products, self._rows**2).reshape(self._rows, -1).astype(float)

    def reduce(self, push: Floats | None) -> Floats:
        self._force: Floats = self._gain if push is None else self._gain + push[0] - push[1]
        moved = self.slack[0] + self._give * self._force
        return np.bincount(self._row, self._value * moved[self._column], self._rows).astype(float)

    def expand(self, price_step: Floats) -> Floats:
        step = self._give * (self._force + self._earned(price_step))
        return np.stack([step, -step])

    def _earned(self, prices: Floats) -> Floats:
        return np.bincount(self._column, self._value * prices[self._row], len(self._cost)).astype(float)


class BatteryBlock(Block):
    """Equations (1)-(3), (7) and (8) with the binaries relaxed. Arrays are (slot, battery).

    The five slacks are the shares of a slot spent charging, discharging and resting, and the energy above
    the floor and below the ceiling. `worth`, per kWh stored, is the dual of (7). Those rows tie each slot
    only to the next, so their system is tridiagonal.
    """

    def __init__(
        self,
        storage: Storage,
        direction: Floats,
        end_value: float,
        rows: Indices,
        prices: Floats,
        product: float,
    ) -> None:
        """`direction` is 1 where a battery may only charge and -1 where it may only discharge. `rows` are
        those of the power balance."""
        fleet = storage.fleet
        self._storage, self._rows, self._row_count, self._end_value = storage, rows, len(prices), end_value
        charges, discharges = (direction >= 0, direction <= 0) if direction.any() else (True, True)
        self._charge_kw, self._rise_kwh = fleet.max_charge_kw * charges, storage.rise_kwh * charges
        self._discharge_kw, self._fall_kwh = (
            fleet.max_discharge_kw * discharges,
            storage.fall_kwh * discharges,
        )
        self._wear = self._discharge_kw * fleet.wear_cost * storage.hours
        self.worth: Floats = np.full(direction.shape, np.median(prices[rows]) / storage.hours)

        self.weight = (
            np.minimum(fleet.max_charge_kw + fleet.max_discharge_kw, 4 * fleet.capacity_kwh + 1e-3) / 4
        )
        width_kwh = np.maximum(storage.ceiling_kwh - storage.floor_kwh, LEAST_WIDTH)
        levels_kwh = centred(width_kwh, self._holding_cost(), product * self.weight)
        self.slack = np.concatenate([np.full((3, *direction.shape), 1 / 3), levels_kwh])
        self.dual = product * self.weight / self.slack

    @property
    def energy_kwh(self) -> Floats:
        return np.asarray(self._storage.floor_kwh + self.slack[3])

    def overlap(self) -> Floats:
        """The share of each slot in which a battery with losses both charges and discharges."""
        lossy = self._rise_kwh * self._discharge_kw < self._fall_kwh * self._charge_kw * (1 - 1e-9)
        return np.asarray(np.minimum(self.slack[0], self.slack[1]) * lossy)

    def factor(self, prices: Floats) -> Floats:
        charging, discharging, resting, above, below = self.dual / self.slack
        # The inverse of the barrier's curvature: how readily charging and discharging give way, each by
        # itself and one for the other, and how readily the level does.
        inverse = 1 / (charging * discharging + resting * (charging + discharging))
        self._give = discharging * inverse, charging * inverse, resting * inverse
        self._level_give: Floats = 1 / (above + below)
        energy, power = (self._rise_kwh, self._fall_kwh), (self._charge_kw, self._discharge_kw)
        up, down = self._move(self._rise_kwh, -self._fall_kwh)
        self._coupling: Floats = up * power[0] - down * power[1]
        self._factor_chain(up * energy[0] - down * energy[1])
        up, down = self._move(self._charge_kw, -self._discharge_kw)
        matrix = np.zeros((self._row_count, self._row_count))
        direct = np.diag((up * power[0] - down * power[1]).sum(axis=1))
        matrix[np.ix_(self._rows, self._rows)] = direct - self._through_storage()

        price = prices[self._rows, None]
        self._gains = (
            self.worth * self._rise_kwh - price * self._charge_kw,
            price * self._discharge_kw - self.worth * self._fall_kwh - self._wear,
            -self._holding_cost(),
        )
        return matrix

    def reduce(self, push: Floats | None) -> Floats:
        charge, discharge, hold = self._gains
        if push is not None:
            charge, discharge = charge + push[0] - push[2], discharge + push[1] - push[2]
            hold = hold + push[3] - push[4]
        self._forces = charge, discharge, hold
        charging, discharging = self._move(charge, discharge)
        charging += self.slack[0]
        discharging += self.slack[1]
        steps_kwh = self._storage.steps_kwh(self.energy_kwh + self._level_give * hold)
        self._unexplained_kwh: Floats = steps_kwh - charging * self._rise_kwh + discharging * self._fall_kwh
        power_kw = charging * self._charge_kw - discharging * self._discharge_kw
        power_kw += self._coupling * self._solve_chain(self._unexplained_kwh.copy())
        rows = np.zeros(self._row_count)
        rows[self._rows] = -power_kw.sum(axis=1)
        return rows

    def expand(self, price_step: Floats) -> Floats:
        price = price_step[self._rows, None]
        worth = self._worth_step = self._solve_chain(self._unexplained_kwh + self._coupling * price)
        charge, discharge, hold = self._forces
        step = np.empty_like(self.slack)
        step[0], step[1] = self._move(
            charge + worth * self._rise_kwh - price * self._charge_kw,
            discharge - worth * self._fall_kwh + price * self._discharge_kw,
        )
        step[2] = -step[0] - step[1]
        step[3] = self._level_give * (hold + np.diff(worth, axis=0, append=0))
        step[4] = -step[3]
        return step

    def advance(self, primal: float, dual: float) -> float:
        self.worth += np.minimum(dual, self.room[1]) * self._worth_step
        return super().advance(primal, dual)

    def _holding_cost(self) -> Floats:
        return -np.diff(self.worth, axis=0, append=self._end_value)

    def _move(self, charge: Floats, discharge: Floats) -> tuple[Floats, Floats]:
        """How the shares spent charging and discharging answer to these forces."""
        swap = self._give[2] * (charge - discharge)
        return self._give[0] * charge + swap, self._give[1] * discharge - swap

    def _factor_chain(self, step_give: Floats) -> None:
        """LDL' of the tridiagonal system, arranged so that nothing is subtracted."""
        self._pivot, self._carry = np.empty_like(step_give), np.empty_like(step_give)
        carried = np.zeros(step_give.shape[1])
        for own, level, pivot, carry in zip(
            step_give, self._level_give, self._pivot, self._carry, strict=True
        ):
            carried += own
            np.divide(level, np.add(carried, level, out=pivot), out=carry)
            carried *= carry

    def _solve_chain(self, values: Floats) -> Floats:
        """In place."""
        rows, carry = list(values), list(self._carry)
        for slot in range(1, len(rows)):
            rows[slot] += carry[slot - 1] * rows[slot - 1]
        values /= self._pivot
        for slot in range(len(rows) - 2, -1, -1):
            rows[slot] += carry[slot] * rows[slot + 1]
        return values

    def _through_storage(self) -> Floats:
        """(slot, slot): the sum over batteries of coupling' inverse(chain) coupling.

        An entry of the inverse is the later slot's diagonal entry times the carries between the two slots.
        """
        diagonal, squared = 1 / self._pivot, self._carry**2
        slots = len(diagonal)
        for slot in range(slots - 2, -1, -1):
            diagonal[slot] += squared[slot] * diagonal[slot + 1]
        diagonal *= self._coupling
        lower, reach = np.zeros((slots, slots)), self._coupling.copy()
        for slot in range(slots):
            lower[slot, : slot + 1] = reach[: slot + 1] @ diagonal[slot]
            reach[: slot + 1] *= self._carry[slot]
        return lower + np.tril(lower, -1).T
