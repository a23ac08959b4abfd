"""From samples to the sums that the ledger keeps for each site and slot."""

from collections.abc import Iterator

from airobe_coordinator.books.terms import Calendar
from airobe_core.messages import Sample
from airobe_core.slots import HOUR_S

SUMS = (
    "metered_s",
    "load_kwh",
    "pv_kwh",
    "curtailed_kwh",
    "battery_kwh",
    "wind_kwh",
    "steered_kwh",
    "billed_s",
    "grid_kwh",
    "crossed_kwh",
    "demand_kwh",
)
GRID = SUMS.index("grid_kwh")


class Entry:
    """What is to be added to one site's slot, and which parts of that slot are booked."""

    __slots__ = ("booked", "energy_kwh", "is_new", "sums")

    def __init__(self, covered: str = "", energy_kwh: float | None = None) -> None:
        self.booked = [int(edge) for edge in covered.split()]  # each span's start and end, in order
        self.sums = [0.0] * len(SUMS)
        self.energy_kwh = energy_kwh  # by the slot's last sample alone, so that no order changes it
        self.is_new = False

    @property
    def covered(self) -> str:
        """As the ledger keeps it."""
        return " ".join(map(str, self.booked))

    def add(self, sample: Sample, first_ms: int, end_ms: int) -> None:
        """Take the sample for this span of the slot, unless any of that is booked already."""
        booked = self.booked
        place = len(booked)
        while place and booked[place - 2] >= end_ms:
            place -= 2
        if place and booked[place - 1] > first_ms:
            return
        if place == len(booked):
            self.energy_kwh = None if sample.suspect else sample.energy_kwh
        booked[place:place] = first_ms, end_ms
        for joint in (place + 1, place - 1):
            if 0 < joint < len(booked) - 1 and booked[joint] == booked[joint + 1]:
                del booked[joint : joint + 2]
        hours = (end_ms - first_ms) / (1000 * HOUR_S)
        self.sums = [total + rate * hours for total, rate in zip(self.sums, _rates(sample), strict=True)]
        self.is_new = True


def parts(sample: Sample, calendar: Calendar) -> Iterator[tuple[int, int, int]]:
    """Each slot that a sample touches, and its span there in milliseconds from the slot's start."""
    from_ms, end_ms = round(sample.time * 1000), round((sample.time + sample.seconds) * 1000)
    while from_ms < end_ms:
        slots = calendar.slots_at(from_ms // 1000)
        slot_s = slots.floor(from_ms // 1000)
        until_ms = min(end_ms, (slot_s + slots.seconds) * 1000)
        yield slot_s, from_ms - slot_s * 1000, until_ms - slot_s * 1000
        from_ms = until_ms


def _rates(sample: Sample) -> tuple[float, ...]:
    """Each of `SUMS` for an hour of this sample.

    The grid meter is billed where there is one. The net demand follows from the exchange, so that it holds
    no curtailed power, which is a guess, and needs no inverter.
    """
    if sample.suspect:
        return (0.0,) * len(SUMS)
    load_kw, pv_kw, battery_kw = sample.load_kw, sample.pv_kw, sample.battery_kw or 0.0
    metered, grid_kw, crossed_kw = (0.0, 0.0, 0.0, 0.0, battery_kw, 0.0, 0.0), None, 0.0
    if load_kw is not None and pv_kw is not None:
        metered = HOUR_S, load_kw, pv_kw, sample.curtailed_kw, battery_kw, sample.wind_kw, sample.steered_kw
        grid_kw = load_kw + sample.steered_kw - pv_kw - sample.wind_kw + sample.curtailed_kw + battery_kw
    if sample.import_kw is not None and sample.export_kw is not None:
        grid_kw, crossed_kw = sample.import_kw - sample.export_kw, min(sample.import_kw, sample.export_kw)
    if grid_kw is None:
        return (*metered, 0.0, 0.0, 0.0, 0.0)
    demand_kw = grid_kw - battery_kw - sample.steered_kw + sample.unsteered_kw
    return (*metered, HOUR_S, grid_kw, crossed_kw, demand_kw)
