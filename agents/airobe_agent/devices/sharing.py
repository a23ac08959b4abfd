"""One command for a site, shared among its several batteries and inverters."""

from collections import deque
from collections.abc import Mapping, Sequence

from airobe_agent.devices.delivery import OFFSET_KW, Delivery
from airobe_agent.devices.worker import BlockingWorker, Observation
from airobe_core.battery import Battery

GENERATION = frozenset({"pv_kw", "wind_kw"})
SPARE_SHARE = 0.05  # of an inverter's peak: its claim on a limit while it produces nothing
UNKNOWN_KEPT_S = 60.0


class BatteryPool:
    """Batteries that fill and empty together. What one lastingly fails to deliver goes to the others."""

    def __init__(self, workers: Sequence[BlockingWorker], whole: Battery) -> None:
        self._floor_share = whole.min_kwh / whole.capacity_kwh if whole.capacity_kwh else 0.0
        self._ratings = {worker: battery for worker in workers if (battery := worker.settings.battery)}
        self._deliveries = {
            worker: Delivery(Battery(**each.model_dump())) for worker, each in self._ratings.items()
        }
        self._shares = dict.fromkeys(self._ratings, 0.5)

    def covers(self, workers: Sequence[BlockingWorker]) -> bool:
        """Whether each of these devices has a battery of the pool, and takes its power."""
        return all(worker in self._ratings and "battery_kw" in worker.controls for worker in workers)

    def watch(
        self, parts: Mapping[BlockingWorker, tuple[Observation | None, Observation | None]], now_s: float
    ) -> None:
        """Take each battery's power and stored energy."""
        for worker, (power, energy) in parts.items():
            if power:
                self._deliveries[worker].observe(power.number, now_s)
            if energy:
                self._shares[worker] = energy.number / self._ratings[worker].capacity_kwh

    def split(self, total_kw: float | None, now_s: float) -> dict[BlockingWorker, float | None]:
        """In proportion to the energy that each can still take or give, and within what it delivers."""
        powers_kw: dict[BlockingWorker, float | None] = dict.fromkeys(self._ratings)
        if total_kw is not None:
            # What a battery does whatever it is told, as while it calibrates.
            forced_kw = {
                worker: kw
                for worker, each in self._deliveries.items()
                if abs(kw := min(max(0.0, each.lowest_kw), each.highest_kw)) > OFFSET_KW
            }
            total_kw -= sum(forced_kw.values())
            sign, claims, most_kw = 1 if total_kw > 0 else -1, {}, {}
            for worker, battery in self._ratings.items():
                share, delivery = self._shares[worker], self._deliveries[worker]
                claims[worker] = battery.capacity_kwh * max(
                    1 - share if sign > 0 else share - self._floor_share, 0
                )
                end_kw = delivery.highest_kw if sign > 0 else delivery.lowest_kw
                most_kw[worker] = 0.0 if worker in forced_kw else max(sign * end_kw, 0)
            powers_kw |= {
                worker: sign * kw + 0.0 for worker, kw in _fill(abs(total_kw), claims, most_kw).items()
            }
        for worker, power_kw in powers_kw.items():
            self._deliveries[worker].tell(power_kw, now_s)
        return powers_kw


def split_limit(limit_kw: float, inverters: Sequence[BlockingWorker]) -> dict[BlockingWorker, float]:
    """By what each produces, so that a shaded inverter leaves its share to the others."""
    peaks_kw = {worker: worker.settings.peak_kw or 0.0 for worker in inverters}
    claims = {worker: _produced_kw(worker) + SPARE_SHARE * peak_kw for worker, peak_kw in peaks_kw.items()}
    shares_kw = _fill(limit_kw, claims, peaks_kw)
    if any(GENERATION.isdisjoint(worker.observations) for worker in inverters):
        return shares_kw
    # A share that is not used is lent, until the next reading shows that the sun has come back.
    unused_kw = {worker: share_kw - _produced_kw(worker) for worker, share_kw in shares_kw.items()}
    held = {worker: claims[worker] for worker, kw in unused_kw.items() if kw <= 0}
    room_kw = {worker: peaks_kw[worker] - shares_kw[worker] for worker in held}
    lent_kw = _fill(sum(kw for kw in unused_kw.values() if kw > 0), held, room_kw)
    return {worker: share_kw + lent_kw.get(worker, 0.0) for worker, share_kw in shares_kw.items()}


def unlimited_kw(workers: Sequence[BlockingWorker], inverters: Sequence[BlockingWorker]) -> float:
    """What the devices that take no limit produce, which a limit on the whole site must leave room for."""
    if any(GENERATION.isdisjoint(worker.observations) for worker in inverters):
        return 0.0  # another device meters that inverter
    return sum(_produced_kw(worker) for worker in workers if worker not in inverters)


class UnknownGeneration:
    """What a silent inverter feeds in, beyond the household's load, as the grid meter shows it."""

    def __init__(self) -> None:
        self._seen: deque[tuple[float, float]] = deque()  # (time, kW)

    def room_kw(self, net_kw: float, known: Sequence[BlockingWorker], clock_s: float) -> float:
        """`net_kw` is what all inverters produce, less the household's load.

        The most of the last minute, or a late meter would have each limit feed the next.
        """
        self._seen.append((clock_s, net_kw - sum(map(_produced_kw, known))))
        while self._seen[0][0] < clock_s - UNKNOWN_KEPT_S:
            self._seen.popleft()
        return max(0.0, *(kw for _, kw in self._seen))


def answering(inverters: Sequence[BlockingWorker], clock_s: float) -> list[BlockingWorker]:
    """Those whose production is known."""
    return [
        worker
        for worker in inverters
        if any(
            seen.time_s >= clock_s - worker.settings.max_age_s
            for signal, seen in worker.observations.items()
            if signal in GENERATION
        )
    ]


def _produced_kw(worker: BlockingWorker) -> float:
    if worker.settings.sleeps and worker.read_problem:
        return 0.0
    seen = (each for signal, each in worker.observations.items() if signal in GENERATION)
    return sum(each.number for each in seen if each.number > 0)


def _fill(
    total_kw: float, claims: Mapping[BlockingWorker, float], most_kw: Mapping[BlockingWorker, float]
) -> dict[BlockingWorker, float]:
    """In proportion to the claims; what exceeds one's most goes to the others."""
    shares_kw, claimed = dict.fromkeys(claims, 0.0), sum(claims.values())
    for worker in sorted(
        (each for each in claims if claims[each]), key=lambda each: most_kw[each] / claims[each]
    ):
        shares_kw[worker] = min(total_kw * claims[worker] / max(claimed, claims[worker]), most_kw[worker])
        total_kw, claimed = total_kw - shares_kw[worker], claimed - claims[worker]
    return shares_kw
