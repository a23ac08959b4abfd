"""From readings at any moments to means over fixed intervals."""

from airobe_core.messages import Reading, Sample

POWERS = ("load_kw", "pv_kw", "curtailed_kw", "battery_kw")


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
        samples: list[Sample | None] = []
        if (held := self._held) and reading.time >= held.time:
            from_s, until_s = held.time, min(reading.time, held.time + self._max_gap_s)
            while from_s < until_s:
                end_s = self._start_s + self._interval_s
                self._accumulate(held, min(until_s, end_s) - from_s)
                from_s = min(until_s, end_s)
                if from_s == end_s:
                    samples.append(self._close(_energy_at(end_s, held, reading)))
                    self._begin(end_s)
        start_s = int((reading.time - self._phase_s) // self._interval_s) * self._interval_s + self._phase_s
        if start_s != self._start_s:  # after a gap, or a step of the clock
            samples.append(self._close(held.energy_kwh if held else None))
            self._begin(start_s)
        self._held, self._held_suspect = reading, suspect
        return [sample for sample in samples if sample]

    def _begin(self, start_s: int) -> None:
        self._start_s = start_s
        self._covered_s = 0.0
        self._suspect = False
        self._sums = dict.fromkeys(POWERS, (0.0, 0.0))  # (mean kW, seconds)

    def _accumulate(self, reading: Reading, seconds: float) -> None:
        self._covered_s += seconds
        self._suspect |= self._held_suspect
        for name, (mean_kw, known_s) in self._sums.items():
            if (power_kw := getattr(reading, name)) is not None:
                share = seconds / (known_s + seconds)
                self._sums[name] = (mean_kw + (power_kw - mean_kw) * share, known_s + seconds)

    def _close(self, energy_kwh: float | None) -> Sample | None:
        if not self._covered_s:
            return None
        return Sample(
            time=self._start_s,
            seconds=min(self._covered_s, self._interval_s),
            energy_kwh=energy_kwh,
            suspect=self._suspect,
            **{name: mean_kw for name, (mean_kw, known_s) in self._sums.items() if known_s},
        )


def _energy_at(time_s: float, before: Reading, after: Reading) -> float | None:
    if before.energy_kwh is None or after.energy_kwh is None or time_s >= after.time:
        return after.energy_kwh
    share = (time_s - before.time) / (after.time - before.time)
    return max(0.0, before.energy_kwh + share * (after.energy_kwh - before.energy_kwh))
