"""What a limit would do, from two plans made of the same readings: one with it and one without."""

from collections.abc import Callable
from dataclasses import replace

from airobe_coordinator.control.order_book import beyond
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.scheduler import Inputs, Made
from airobe_core.errors import InputError
from airobe_core.fields import Model, Time


class Peaks(Model):
    """The highest planned exchange at a node, each way."""

    import_kw: float
    export_kw: float


class Preview(Model):
    """By the forecasts' means, so it is no promise."""

    can_be_met: bool
    cost: float  # more than without the limit, over the whole plan
    until: Time  # the order's end, or the plan's if that comes first
    with_limit: Peaks
    without_limit: Peaks


def preview(order: Order, inputs: Inputs, make: Callable[[Inputs], Made]) -> Preview:
    """Run it where plans are made, and only while the day is open, so that `make` learns nothing."""
    if (node := inputs.layout.node_of(order)) is None:
        raise InputError(f"site: {order.site!r} is not in the plan, so a limit on it does nothing")
    free = make(inputs).schedule
    edges_s = free.situation.periods.edges_s
    until_s = min(order.end or free.end_s, free.end_s)
    if not (touched := (edges_s[1:] > order.start) & (edges_s[:-1] < until_s)).any():
        raise InputError("start: the plan does not reach that far; preview it from the day before")
    limited = make(replace(inputs, orders=(*inputs.orders, order))).schedule
    without_limit, with_limit = (
        Peaks(import_kw=round(max(float(kw.max()), 0), 3), export_kw=round(max(float(-kw.min()), 0), 3))
        for kw in (schedule.plan.exchange_kw[node, touched] for schedule in (free, limited))
    )
    ways = ((with_limit.import_kw, order.import_limit_kw), (with_limit.export_kw, order.export_limit_kw))
    return Preview(
        can_be_met=not any(beyond(*way) for way in ways),
        cost=round(max(limited.plan.cost - free.plan.cost, 0), 2),
        until=until_s,
        with_limit=with_limit,
        without_limit=without_limit,
    )
