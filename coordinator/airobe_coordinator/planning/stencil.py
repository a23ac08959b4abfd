"""Lay the Pyomo model out as a matrix of any size, in about a millisecond.

Building and writing a Pyomo model takes far longer than solving ours. But every store, node and slot has the
same equations, so Pyomo builds them once, for one of each and two slots, with symbolic coefficients. Numpy
evaluates those on whole arrays. A term with an incidence matrix is evaluated only at that matrix's entries.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.repn import generate_standard_repn

from airobe_coordinator.planning.model import (
    AXES,
    CONSTRAINTS,
    INCIDENCES,
    PARAMETERS,
    VARIABLES,
    build_model,
)
from airobe_coordinator.planning.problem import Indices
from airobe_coordinator.planning.program import Program
from airobe_core.timetable import Floats

NARROWEST = 1e-11  # a variable with less room than this is a constant


@dataclass(frozen=True)
class Incidence:
    """The entries of an incidence matrix: an index for each of its axes, and their values."""

    index: tuple[Indices, ...]
    value: Floats | float = 1.0


@dataclass(frozen=True)
class _Term:
    variable: str
    coefficient: Any
    lagged: bool  # the variable is that of the slot before
    incidence: str | None


@dataclass(frozen=True)
class _Family:
    name: str
    axes: str
    needs: str | None
    terms: list[_Term]
    rhs: Any
    equality: bool


@dataclass(frozen=True)
class Layout:
    """A program, and where in it each variable and constraint of the model lies (-1: left out)."""

    program: Program
    columns: dict[str, Indices]
    rows: dict[str, Indices]
    constants: dict[str, Any]  # the values of the variables that were left out; 0 for the others
    constant_cost: float  # of those

    def values(self, name: str, x: Floats) -> Floats:
        """Of one variable of the model, given the program's."""
        column = self.columns[name]
        return np.where(column >= 0, x[column] if len(x) else 0.0, self.constants[name])


def lay_out(sizes: Mapping[str, int], numbers: Mapping[str, Any], integers: Collection[str]) -> Layout:
    """Variables that can take only one value, and constraints without any other variable, are left out.

    Each of `numbers` is an `Incidence`, or broadcasts to its parameter's axes.
    """
    objective, families = _read_model()
    builder = _Builder(sizes, numbers, integers)
    cost, constant_cost = builder.objective(objective)
    rows = {family.name: builder.add(family) for family in families}
    row, column, value = (np.concatenate(part) for part in zip(*builder.entries, strict=True))
    rhs, equality = np.concatenate(builder.rhs), np.concatenate(builder.equality)
    program = Program(cost, builder.lower, builder.upper, builder.integer, rhs, equality, row, column, value)
    return Layout(program, builder.columns, rows, builder.constants, constant_cost)


class _Builder:
    """Numbers the variables, and then collects the rows. It works on tables of (anything else, slot)."""

    def __init__(
        self, sizes: Mapping[str, int], numbers: Mapping[str, Any], integers: Collection[str]
    ) -> None:
        self._sizes, self._numbers = sizes, numbers
        self.columns: dict[str, Indices] = {}
        self.constants: dict[str, Any] = {}
        self._unused: set[str] = set()
        lowers, uppers, count = [np.zeros(0)], [np.zeros(0)], 0
        spans = []
        for name, (axes, *bounds) in VARIABLES.items():
            lower, upper = (numbers[bound] if isinstance(bound, str) else bound for bound in bounds)
            shape = self._shape(axes)
            if isinstance(lower, int) and not np.any(upper):
                self.columns[name], self.constants[name] = _left_out(shape), 0.0
                self._unused.add(name)
                continue
            lower, upper = _spread(lower, shape), _spread(upper, shape)
            free = upper - lower > NARROWEST
            self.columns[name] = _numbered(free, count)
            constant = lower * ~free
            self.constants[name] = constant if constant.any() else 0.0
            lowers.append(lower[free])
            uppers.append(upper[free])
            if name in integers:
                spans.append(np.s_[count : count + len(uppers[-1])])
            count += len(uppers[-1])
        self.lower, self.upper = np.concatenate(lowers), np.concatenate(uppers)
        self.integer = np.zeros(count, bool)
        for span in spans:
            self.integer[span] = True
        self.entries = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
        self.rhs, self.equality = [np.zeros(0)], [np.zeros(0, bool)]
        self._row_count = 0

    def objective(self, terms: list[_Term]) -> tuple[Floats, float]:
        cost, constant_cost = np.zeros(len(self.lower) + 1), 0.0
        for term in terms:
            if term.variable not in self._unused:
                axes, value = VARIABLES[term.variable][0], self._evaluate(term.coefficient, None)
                cost[_table(self.columns[term.variable], axes)] = value
                constant_cost += float(np.sum(_table(self.constants[term.variable], axes) * value))
        return cost[:-1], constant_cost

    def add(self, family: _Family) -> Indices:
        """The rows that the family gets."""
        shape = self._shape(family.axes)
        wanted = np.not_equal(self._numbers[family.needs], 0) if family.needs else np.True_
        if not (wanted.any() and all(shape)):
            return _left_out(shape)
        place = _table(np.arange(math.prod(shape), dtype=np.int32).reshape(shape), family.axes)
        rhs = (np.zeros(place.shape) + self._evaluate(family.rhs, None)).ravel()
        used, found = np.zeros(place.size, bool), []
        for term in family.terms:
            if term.variable in self._unused:
                continue
            axes = VARIABLES[term.variable][0]
            column, constant = (
                self._gather(_lag(table, missing) if term.lagged else table, axes, term.incidence)
                for table, missing in ((self.columns[term.variable], -1), (self.constants[term.variable], 0))
            )
            at = self._gather(place.reshape(shape), family.axes, term.incidence)
            value = self._evaluate(term.coefficient, term.incidence)
            whole = np.broadcast(at, column, value).shape
            at, column, value = _spread(at, whole), _spread(column, whole), _spread(value, whole)
            if _ndim(constant):
                rhs -= np.bincount(at.ravel(), (constant * value).ravel(), len(rhs))
            present = (column >= 0) & (value != 0)
            if family.needs:
                present &= self._gather(_spread(wanted, shape), family.axes, term.incidence)
            found.append((at[present], column[present], value[present]))
            used[found[-1][0]] = True
        row = _numbered(used, self._row_count)
        self.entries += [(row[at], column, value) for at, column, value in found]
        self.rhs.append(rhs[used])
        self.equality.append(np.full(len(self.rhs[-1]), family.equality))
        self._row_count += len(self.rhs[-1])
        return row.reshape(shape)

    def _shape(self, axes: str) -> tuple[int, ...]:
        return tuple(self._sizes[axis] for axis in axes)

    def _gather(self, array: Any, axes: str, incidence: str | None) -> Any:
        """As a table whose rows are the incidence matrix's entries, if there is one."""
        if incidence is None or not _ndim(array):
            return _table(array, axes)
        index = dict(zip(INCIDENCES[incidence], self._numbers[incidence].index, strict=True))
        if not (at := tuple(index[axis] for axis in axes if axis in index)):
            return array
        gathered = _spread(array, self._shape(axes))[at]
        return gathered if gathered.ndim == 2 else gathered[:, None]

    def _evaluate(self, expression: Any, incidence: str | None) -> Any:
        if isinstance(expression, int | float):
            return float(expression)
        if not expression.is_parameter_type():
            return expression._apply_operation([self._evaluate(part, incidence) for part in expression.args])
        name = expression.parent_component().local_name
        if name == incidence:
            return _table(self._numbers[name].value, "entry")
        if name in INCIDENCES:  # Pyomo leaves "incidence x 0" in a row's constant
            return 0.0
        return self._gather(self._numbers[name], PARAMETERS[name], incidence)


def _ndim(values: Any) -> int:
    """This and `_spread` are several times as fast as numpy's own, which counts in a small problem."""
    return int(getattr(values, "ndim", 0))


def _spread(values: Any, shape: tuple[int, ...]) -> Any:
    if getattr(values, "shape", None) == shape:
        return values
    spread = np.empty(shape, np.result_type(values))
    spread[...] = values
    return spread


@lru_cache(maxsize=256)
def _left_out(shape: tuple[int, ...]) -> Indices:
    return np.broadcast_to(np.intp(-1), shape)


def _table(array: Any, axes: str) -> Any:
    """An array that lacks the axis of the slots becomes a column."""
    return array[:, None] if _ndim(array) == 1 and not axes.endswith("t") else array


def _lag(table: Any, missing: int) -> Any:
    if not _ndim(table):
        return table
    return np.concatenate([np.full((len(table), 1), missing, table.dtype), table[:, :-1]], axis=1)


def _numbered(used: Any, first: int) -> Indices:
    return np.where(used, (used.cumsum(dtype=np.int32) + (first - 1)).reshape(used.shape), -1)


@cache
def _small_model() -> Any:
    """Kept for good, because its expressions refer to their parameters only weakly."""
    return build_model(dict.fromkeys(AXES, 1) | {"t": 2})


@cache
def _read_model() -> tuple[list[_Term], list[_Family]]:
    """The terms of the objective and of each family of constraints, as they stand in the second slot."""
    model = _small_model()
    families = []
    for rule, (axes, needs) in CONSTRAINTS.items():
        constraint = list(model.component(rule.__name__).values())[-1]
        terms, constant = _read_terms(constraint.body, lags=axes.endswith("t"))
        rhs = constraint.upper - constant
        families.append(_Family(rule.__name__, axes, needs, terms, rhs, constraint.equality))
    return _read_terms(model.cost.expr, lags=False)[0], families


def _read_terms(expression: Any, lags: bool) -> tuple[list[_Term], Any]:
    """Without `lags` the expression sums over the slots, and the second slot's term stands for them all."""
    linear = generate_standard_repn(expression, compute_values=False)
    terms = []
    for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs, strict=True):
        name = variable.parent_component().local_name
        lagged = VARIABLES[name][0].endswith("t") and np.atleast_1d(variable.index())[-1] == 0
        parameters = {p.parent_component().local_name for p in identify_mutable_parameters(coefficient)}
        if lags or not lagged:
            terms.append(_Term(name, coefficient, lagged, min(parameters & set(INCIDENCES), default=None)))
    return terms, linear.constant
