"""From readings at any moments to means over fixed intervals."""

from typing import NamedTuple

from airobe_core.fields import LARGEST
from airobe_core.messages import Reading, Sample

POWERS = (
    *("load_kw", "pv_kw", "curtailed_kw", "battery_kw", "import_kw", "export_kw"),
    *("wind_kw", "steered_kw", "unsteered_kw"),
)


class _Held(NamedTuple):
    time_s: float
    powers_kw: tuple[float | None, ...]  # in the order of `POWERS`
    energy_kwh: float | None
    suspect: bool


class Sampler:
    """A reading holds until the next one, but no longer than `max_gap_s`."""

    def __init__(self, interval_s: int, phase_s: int, max_gap_s: float) -> None:
        self._interval_s = interval_s
        self._phase_s = phase_s
        self._max_gap_s = max_gap_s
        self._held: _Held | None = None
        self._begin(0)

    def add(self, reading: Reading, suspect: bool = False, unsteered_kw: float = 0.0) -> list[Sample]:
        """The samples that this reading completes. A suspect reading marks the samples it is part of."""
        samples: list[Sample] = []
        new = _Held(reading.time, _powers_kw(reading, unsteered_kw), reading.energy_kwh, suspect)
        if (held := self._held) and new.time_s >= held.time_s:
            from_s, until_s = held.time_s, min(new.time_s, held.time_s + self._max_gap_s)
            while from_s < until_s:
                end_s = self._start_s + self._interval_s
                self._spans.append((min(until_s, end_s) - from_s, held))
                from_s = min(until_s, end_s)
                if from_s == end_s:
                    samples.append(self._close(_energy_at(end_s, held, new)))
                    self._begin(end_s)
        if not 0 <= new.time_s - self._start_s < self._interval_s:  # after a gap, or a step of the clock
            if self._spans:
                samples.append(self._close(held.energy_kwh if held else None))
            self._begin(
                int((new.time_s - self._phase_s) // self._interval_s) * self._interval_s + self._phase_s
            )
        self._held = new
        return samples

    def _begin(self, start_s: int) -> None:
        self._start_s = start_s
        self._spans: list[tuple[float, _Held]] = []  # for how many seconds each reading held

    def _close(self, energy_kwh: float | None) -> Sample:
        seconds, means_kw = [span_s for span_s, _ in self._spans], {}
        columns = zip(*[held.powers_kw for _, held in self._spans], strict=True)
        for name, column in zip(POWERS, columns, strict=True):
            if column.count(column[0]) == len(column):
                means_kw[name] = column[0]
                continue
            total = known_s = 0.0
            for span_s, power_kw in zip(seconds, column, strict=True):
                if power_kw is not None:
                    total, known_s = total + power_kw * span_s, known_s + span_s
            means_kw[name] = min(total / known_s, LARGEST)
        sample = {
            "time": self._start_s,
            "seconds": min(sum(seconds), self._interval_s),
            "energy_kwh": energy_kwh,
            "suspect": any(held.suspect for _, held in self._spans),
        }
        return Sample.model_validate(sample | means_kw)


def _powers_kw(reading: Reading, unsteered_kw: float) -> tuple[float | None, ...]:
    grid_kw = reading.grid_kw
    registers_kw = (
        (None, None) if grid_kw is None else (grid_kw, 0.0) if grid_kw > 0 else (0.0, 0.0 - grid_kw)
    )
    own_kw = reading.load_kw, reading.pv_kw, reading.curtailed_kw, reading.battery_kw
    return *own_kw, *registers_kw, reading.wind_kw, reading.steered_kw, unsteered_kw


def _energy_at(time_s: float, before: _Held, after: _Held) -> float | None:
    if before.energy_kwh is None or after.energy_kwh is None or time_s >= after.time_s:
        return after.energy_kwh
    share = (time_s - before.time_s) / (after.time_s - before.time_s)
    return max(0.0, before.energy_kwh + share * (after.energy_kwh - before.energy_kwh))
