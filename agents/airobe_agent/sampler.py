"""From readings at any moments to means over fixed intervals."""

from airobe_core.messages import Reading, Sample

POWERS = ("load_kw", "pv_kw", "curtailed_kw", "battery_kw", "import_kw", "export_kw")


class Sampler:
    """A reading holds until the next one, but no longer than `max_gap_s`."""

    def __init__(self, interval_s: int, phase_s: int, max_gap_s: float) -> None:
        self._interval_s = interval_s
        self._phase_s = phase_s
        self._max_gap_s = max_gap_s
        self._held: Reading | None = None
        self._held_suspect = False
        self._begin(0)

    def add(self, reading: Reading, suspect: bool = False) -> list[Sample]:
        """The samples that this reading completes. A suspect reading marks the samples it is part of."""
        samples: list[Sample] = []
        if (held := self._held) and reading.time >= held.time:
            from_s, until_s = held.time, min(reading.time, held.time + self._max_gap_s)
            while from_s < until_s:
                end_s = self._start_s + self._interval_s
                self._spans.append((min(until_s, end_s) - from_s, held))
                self._suspect |= self._held_suspect
                from_s = min(until_s, end_s)
                if from_s == end_s:
                    samples.append(self._close(_energy_at(end_s, held, reading)))
                    self._begin(end_s)
        if not 0 <= reading.time - self._start_s < self._interval_s:  # after a gap, or a step of the clock
            if self._spans:
                samples.append(self._close(held.energy_kwh if held else None))
            self._begin(
                int((reading.time - self._phase_s) // self._interval_s) * self._interval_s + self._phase_s
            )
        self._held, self._held_suspect = reading, suspect
        return samples

    def _begin(self, start_s: int) -> None:
        self._start_s = start_s
        self._suspect = False
        self._spans: list[tuple[float, Reading]] = []  # for how many seconds each reading held

    def _close(self, energy_kwh: float | None) -> Sample:
        seconds = [span_s for span_s, _ in self._spans]
        means_kw = {}
        for name, column in zip(
            POWERS, zip(*[_powers_kw(r) for _, r in self._spans], strict=True), strict=True
        ):
            mean_kw = known_s = 0.0
            for span_s, power_kw in zip(seconds, column, strict=True):
                if power_kw is not None:
                    known_s += span_s
                    mean_kw += (power_kw - mean_kw) * (span_s / known_s)
            if known_s:
                means_kw[name] = mean_kw
        covered_s = min(sum(seconds), self._interval_s)
        return Sample(
            time=self._start_s, seconds=covered_s, energy_kwh=energy_kwh, suspect=self._suspect, **means_kw
        )


def _powers_kw(reading: Reading) -> tuple[float | None, ...]:
    """In the order of `POWERS`."""
    grid_kw = reading.grid_kw
    registers_kw = (
        (None, None) if grid_kw is None else (grid_kw, 0.0) if grid_kw > 0 else (0.0, 0.0 - grid_kw)
    )
    return reading.load_kw, reading.pv_kw, reading.curtailed_kw, reading.battery_kw, *registers_kw


def _energy_at(time_s: float, before: Reading, after: Reading) -> float | None:
    if before.energy_kwh is None or after.energy_kwh is None or time_s >= after.time:
        return after.energy_kwh
    share = (time_s - before.time) / (after.time - before.time)
    return max(0.0, before.energy_kwh + share * (after.energy_kwh - before.energy_kwh))
