"""What the planner is asked, and what it answers: stores on a tree of connections.

The planner knows no kind of asset. A battery, a car and a tank are all stores; the community, a feeder, a
site's meter and an inverter are all nodes. In each slot a node's exchange, positive when importing, is

    exchange_kw = net_kw + curtailed_kw + its stores' power_kw + its children's exchange_kw

A field of type `BySlot` is anything that numpy broadcasts to (row, slot): a number for all, a (slot,) series
for all rows, a (row, 1) column for all slots, or the whole table. Power is the mean over a slot.

When not everything can be met, this is the order of what gives way:

1. Whatever has a price (a surcharge, a finite `shortfall_price`), wherever that is cheapest.
2. The nodes' limits, by as little energy as can be, summed over all nodes.
3. A store's `max_kwh`, only if it cannot be emptied in time, or if its `min_kwh` demands it.
4. A store's `min_kwh` and its drain, only where charging at full power is not enough.

Steps 2 to 4 are named in `Plan.violations`. Power bounds never give way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from airobe_core.timetable import Floats

SolverName = Literal["cbc", "highs"]
PlanStatus = Literal["optimal", "feasible", "limits-exceeded"]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
BySlot = Floats | float

ROOT = 0  # the node of the community's connection to the grid


def by_slot(values: Any, rows: int, slots: int) -> Floats:
    """A `BySlot` value as a new, whole (row, slot) table."""
    table = np.empty((rows, slots))
    table[:] = values
    return table


@dataclass(frozen=True)
class Tree:
    """The connections, one row for each node. A node with no limit and no surcharge costs no solving time."""

    parent: Indices  # (node,): -1 for the root, which is node 0; a parent comes before its children
    net_kw: Floats  # (node, slot): the node's own load less generation, without its children's
    import_limit_kw: BySlot = np.inf  # inf: none. A negative limit forces export
    export_limit_kw: BySlot = np.inf
    curtailable_kw: BySlot = 0.0  # of the node's own generation
    curtail_price: BySlot = 0.0  # per kWh curtailed

    def __len__(self) -> int:
        return len(self.parent)


@dataclass(frozen=True)
class Stores:
    """Everything that holds energy, one row for each store. With slots of h hours:

        energy = energy before x (1 - loss_per_hour)^h
                 + h (charge x charge_efficiency - discharge / discharge_efficiency - drain_kw + unmet_kw)

    Power is on the AC side and positive when charging. Levels hold at a slot's end, so the last `min_kwh` is
    the end condition. A car that is away has no power in those slots, and its trip is a drain.
    """

    node: Indices  # (store,): where it is connected
    energy_kwh: Floats  # (store,) at the start; may lie outside the bounds, and then returns at full power
    max_kwh: BySlot
    max_charge_kw: BySlot
    min_kwh: BySlot = 0.0
    max_discharge_kw: BySlot = 0.0
    charge_efficiency: BySlot = 1.0  # a heat pump's is its COP
    discharge_efficiency: BySlot = 1.0
    drain_kw: BySlot = 0.0
    loss_per_hour: BySlot = 0.0  # a share of the energy, below 1
    wear_cost: BySlot = 0.0  # per kWh discharged
    charge_price: BySlot = 0.0  # per kWh charged; one that rises a little with time prefers early charging
    # Per kWh of drain that is not met, and per kWh below `min_kwh` at the end of *each* slot that is short:
    # so give a car its target only in the slot in which it leaves. inf: neither is allowed.
    shortfall_price: BySlot = np.inf
    end_value: Floats | float = 0.0  # (store,): per kWh that is left at the end

    def __len__(self) -> int:
        return len(self.node)

    @classmethod
    def joined(cls, parts: Sequence["Stores"], slots: int) -> "Stores":
        """The rows of all parts, in their order, with every field at its whole shape."""

        def rows(part: Stores, name: str) -> Any:
            shape = (len(part),) if name in PER_STORE else (len(part), slots)
            return np.broadcast_to(getattr(part, name), shape)

        parts = parts or [cls(np.zeros(0, np.intp), np.zeros(0), 0.0, 0.0)]
        return cls(*(np.concatenate([rows(part, f.name) for part in parts]) for f in fields(cls)))


PER_STORE = ("node", "energy_kwh", "end_value")  # the fields of `Stores` that do not differ by slot


@dataclass(frozen=True)
class Surcharge:
    """A price per kWh by which a node's exchange lies above or below a breakpoint; one row for each of
    `nodes`. Several on one node add up to a convex piecewise-linear cost: the two prices' sum is at least 0.

    A sharing fee on the lesser of the sites' total import and total export is the same as that fee on each
    site's import, `Surcharge(0, fee, 0, sites)`, with the fee taken off `Problem.import_price`.
    """

    breakpoint_kw: BySlot
    above_price: BySlot
    below_price: BySlot = 0.0
    nodes: Indices = field(default_factory=lambda: np.array([ROOT]))


@dataclass(frozen=True)
class PeakCharge:
    """One month's peak tariff: a price per kW by which the mean of the `count` highest periods of import
    exceeds `free_kw`. A plan's cost includes only what it adds to the charge that is already due."""

    period: Indices  # (slot,): slots with the same number are averaged, such as an hour's; -1: not counted
    price_per_kw: float
    free_kw: float = 0.0  # an allowance, or a level that the month will reach anyway
    count: int = 1
    highest_kw: tuple[float, ...] = ()  # the month's highest finished periods; missing ones count as 0
    period_hours: float | None = None  # if given, a slot of twice this length counts as two periods
    # The part of the first slot's period that lies before that slot: its net import and its length.
    elapsed_kwh: float = 0.0
    elapsed_hours: float = 0.0
    node: int = ROOT  # at any other node, it keeps the problem from the interior-point method


@dataclass(frozen=True)
class Problem:
    """The least cost is sought: the root's energy bill, surcharges, peak charges, curtailment, wear, charge
    prices and shortfalls, less the value of what is left."""

    slot_hours: Floats | float  # one length, or one for each slot
    import_price: Floats  # (slot,), per kWh of the root's exchange
    export_price: Floats  # (slot,); may be above the import price
    tree: Tree
    stores: Stores
    surcharges: tuple[Surcharge, ...] = ()
    peak_charges: tuple[PeakCharge, ...] = ()
    flatten: bool = False  # of equally cheap plans, choose that with the lowest and most even import

    @property
    def slots(self) -> int:
        """The number of slots."""
        return len(self.import_price)

    @property
    def hours(self) -> Floats:
        """The length of each slot."""
        return np.zeros(self.slots) + self.slot_hours


@dataclass(frozen=True)
class Violation:
    """A node's limit or a store's bound that a plan does not keep."""

    bound: Literal["import_limit_kw", "export_limit_kw", "min_kwh", "max_kwh", "drain_kw"]
    row: int  # the node for a limit, else the store
    slots: int  # in how many slots
    worst_slot: int
    amount: float  # in the worst slot, in the bound's unit


@dataclass(frozen=True)
class DualPrices:
    """What one more kWh is worth in the first slot."""

    root: float  # used at the community's connection
    stored: Floats  # (store,): in each store


@dataclass(frozen=True)
class Plan:
    """A schedule that every store can follow, and what is proven about its cost."""

    status: PlanStatus  # `limits-exceeded` if there are violations
    cost: float  # all that `Problem` lists
    gap: float  # a proven bound on cost less the optimum
    exchange_kw: Floats  # (node, slot)
    curtailed_kw: Floats  # (node, slot): of the node's own generation
    power_kw: Floats  # (store, slot)
    energy_kwh: Floats  # (store, slot) at each slot's end
    unmet_kw: Floats  # (store, slot): drain that is not served
    violations: tuple[Violation, ...]
    method: str  # how it was found, for the log
    solve_s: float
    failure: str | None = None  # why the solver's answer was replaced by a safe plan
    prices: DualPrices | None = None  # only a linear program has them

    @property
    def grid_kw(self) -> Floats:
        """The community's exchange in each slot."""
        return np.asarray(self.exchange_kw[ROOT])
