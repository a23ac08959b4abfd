"""Lay the Pyomo model out as a matrix of any size, in about a millisecond.

Building and writing a Pyomo model takes far longer than solving ours. But every battery and slot has the
same equations, so Pyomo builds them once, for one battery and two slots, with symbolic coefficients.
Numpy evaluates those on whole arrays, and broadcasting repeats each term along the axes that it lacks.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from airobe_coordinator.planning.model import AXES, CONSTRAINTS, PARAMETERS, VARIABLES, build_model
from airobe_coordinator.planning.program import Flags, Indices, Program
from airobe_core.timetable import Floats

Arrays = Mapping[str, Any]


@dataclass(frozen=True)
class _Term:
    variable: str
    coefficient: Any
    lagged: bool  # the variable is that of the slot before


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

    def values(self, name: str, x: Floats) -> Floats:
        return np.append(x, 0.0)[self.columns[name]]

    def duals(self, name: str, duals: Floats) -> Floats:
        return np.append(duals, 0.0)[self.rows[name]]


def lay_out(sizes: Mapping[str, int], numbers: Arrays, integers: Collection[str]) -> Layout:
    """Variables that can only be 0 and inequalities that cannot be broken are left out."""
    arrays = {name: _spread(np.asarray(numbers[name], float), axes) for name, axes in PARAMETERS.items()}
    objective, families = _read_model()
    columns, lower, upper, integer = _place_variables(sizes, arrays, integers)
    cost = np.zeros(len(lower))
    for _, column, value in _entries(objective, np.zeros((), np.intp), "", columns, arrays):
        cost[column] += value

    rows: dict[str, Indices] = {}
    rhs, equality, entries = [], [], [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    count = 0
    for family in families:
        shape = [sizes[axis] for axis in family.axes]
        if family.needs and not arrays[family.needs].any():
            rows[family.name] = np.full(shape, -1)
            continue
        row = rows[family.name] = np.arange(count, count + math.prod(shape)).reshape(shape)
        count += row.size
        rhs.append((np.zeros(_spread(row, family.axes).shape) + _evaluate(family.rhs, arrays)).ravel())
        equality.append(np.full(row.size, family.equality))
        entries += _entries(family.terms, row, family.axes, columns, arrays)
    row, column, value = (np.concatenate(part) for part in zip(*entries, strict=True))
    all_rhs, all_equality = np.concatenate(rhs), np.concatenate(equality)

    highest = np.bincount(row, np.maximum(value * lower[column], value * upper[column]), count)
    needed = np.where(all_equality, np.bincount(row, minlength=count) > 0, highest > all_rhs + 1e-9)
    renumbered = np.append(_numbered(needed, 0), -1)
    kept = np.flatnonzero(needed[row])
    kept = kept[np.argsort(column[kept], kind="stable")]
    matrix = renumbered[row[kept]], column[kept], value[kept]
    program = Program(cost, lower, upper, integer, all_rhs[needed], all_equality[needed], *matrix)
    return Layout(program, columns, {name: renumbered[index] for name, index in rows.items()})


def _place_variables(
    sizes: Mapping[str, int], arrays: Arrays, integers: Collection[str]
) -> tuple[dict[str, Indices], Floats, Floats, Flags]:
    columns, lowers, uppers, integer = {}, [], [], []
    count = 0
    for name, (axes, *bounds) in VARIABLES.items():
        zeros = _spread(np.zeros([sizes[axis] for axis in axes]), axes)
        lower, upper = (zeros + (arrays[bound] if isinstance(bound, str) else bound) for bound in bounds)
        used = (lower != 0) | (upper != 0)
        columns[name] = _numbered(used, count).reshape([sizes[axis] for axis in axes])
        lowers.append(lower[used])
        uppers.append(upper[used])
        integer.append(np.full(len(uppers[-1]), name in integers))
        count += len(uppers[-1])
    return columns, np.concatenate(lowers), np.concatenate(uppers), np.concatenate(integer)


def _entries(
    terms: list[_Term], row: Indices, axes: str, columns: Mapping[str, Indices], arrays: Arrays
) -> Iterator[tuple[Indices, Indices, Floats]]:
    for term in terms:
        column = columns[term.variable]
        if not (row.size and column.size) or column.max() < 0:
            continue
        if term.lagged:
            column = np.concatenate([np.full_like(column[:1], -1), column[:-1]])
        column = _spread(column, VARIABLES[term.variable][0])
        at, value = _spread(row, axes), _evaluate(term.coefficient, arrays)
        zeros = np.zeros(np.broadcast(at, column, value).shape, np.intp)
        at, column, value = at + zeros, column + zeros, value + zeros
        present = (column >= 0) & (value != 0)
        yield at[present], column[present], value[present]


def _numbered(used: Flags, first: int) -> Indices:
    return np.where(used.ravel(), first - 1 + np.cumsum(used), -1)


def _spread(array: Any, axes: str) -> Any:
    """With one dimension for each of the model's axes."""
    if not array.ndim:
        return array
    lengths = iter(array.shape)
    return array.reshape([next(lengths) if axis in axes else 1 for axis in AXES])


def _evaluate(expression: Any, arrays: Arrays) -> Any:
    if isinstance(expression, int | float):
        return expression
    if expression.is_parameter_type():
        return arrays[expression.parent_component().local_name]
    return expression._apply_operation([_evaluate(part, arrays) for part in expression.args])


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
        terms, constant = _read_terms(constraint.body)
        rhs = constraint.upper - constant
        families.append(_Family(rule.__name__, axes, needs, terms, rhs, constraint.equality))
    return [term for term in _read_terms(model.cost.expr)[0] if not term.lagged], families


def _read_terms(expression: Any) -> tuple[list[_Term], Any]:
    linear = generate_standard_repn(expression, compute_values=False)
    terms = []
    for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs, strict=True):
        name = variable.parent_component().local_name
        lagged = VARIABLES[name][0].startswith("t") and np.atleast_1d(variable.index())[0] == 0
        terms.append(_Term(name, coefficient, lagged))
    return terms, linear.constant
