"""The live coordinator at 10,000 synthetic sites with plain batteries: a midnight, and the slot after it.

It is the daemon's own loop without the broker: plans are made on a second thread, state is kept on disk, and
every InfluxDB line is made. Setpoints are encoded; the work of decoding the sites' messages is given apart.
"""

import gc
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope
from support.messages import MIDNIGHT_S

SLOTS, TICK_S = 192, 0.2
HOUR = np.arange(SLOTS + 1) / 4 % 24


def site_messages(number, slot):
    draw, now_s = np.random.default_rng(number), MIDNIGHT_S + 900 * slot
    capacity_kwh, power_kw, loss = draw.uniform((5, 2.5, 0.92), (15, 6, 0.98)).tolist()
    battery = Battery(
        capacity_kwh=capacity_kwh,
        max_charge_kw=power_kw,
        max_discharge_kw=power_kw,
        charge_efficiency=loss,
        discharge_efficiency=loss,
    )
    load_kw = draw.uniform(0.2, 1) * (1.5 + np.cos((HOUR - 19) / 4)) * draw.uniform(0.7, 1.3, len(HOUR))
    pv_kw = draw.uniform(0, 6) * np.cos((HOUR - 12.5) * np.pi / 12).clip(0) ** 2
    load, pv = (
        m.Band(**{name: (share * kw[slot:][:SLOTS]).round(3).tolist() for name, share in shares.items()})
        for kw, shares in (
            (load_kw, {"low": 0.6, "mid": 1, "high": 1.7}),
            (pv_kw, {"low": 0.5, "mid": 1, "high": 1.3}),
        )
    )
    if not slot:
        yield m.Description(slot_minutes=15, battery=battery)
    yield m.Forecast(time=now_s, start=now_s, slot_minutes=15, load_kw=load, pv_kw=pv)
    yield m.Reading(time=now_s, load_kw=load.mid[0], pv_kw=0, energy_kwh=draw.uniform(0, capacity_kwh))


def play_slot(coordinator, sites, slot):
    """Processor seconds to hear, and to plan, send and record; and the longest turn of the loop."""
    now_s, topics, hearing_s = MIDNIGHT_S + 900 * slot, coordinator.topics, 0.0
    for number in range(sites):
        packets = [topics.encode(Envelope(f"site-{number}", each)) for each in site_messages(number, slot)]
        started_s = time.process_time()
        for packet in packets:
            coordinator.hear_packet(packet, now_s)
        if number % 200 == 199:
            coordinator.confirm()
        hearing_s += time.process_time() - started_s
    started_s, turn_s, controller, told = time.process_time(), 0.0, coordinator.controller, set()
    while not (controller.schedule and controller.schedule.made_s == now_s) or controller.busy:
        time.sleep(TICK_S)
        turn_started_s = time.perf_counter()
        told |= {topics.encode(envelope).topic for envelope in coordinator.step(now_s)}
        turn_s = max(turn_s, time.perf_counter() - turn_started_s)
    assert len(told) == sites and not controller.schedule.plan.failure
    return hearing_s, time.process_time() - started_s, turn_s


def play(sites):
    gc.set_threshold(50_000)
    settings = CommunitySettings(community="town", timezone="UTC", slot_minutes=15)
    price = (
        0.25 + 0.08 * np.cos((HOUR - 19) * np.pi / 6) + np.random.default_rng(0).normal(0, 0.01, len(HOUR))
    )
    with TemporaryDirectory() as folder, ThreadPoolExecutor(1) as planning:
        coordinator = Coordinator(settings, Path(folder), MIDNIGHT_S, lambda lines: True, planning=planning)
        prices = TimeTable(int(MIDNIGHT_S), 900, {"import_price": price, "export_price": price - 0.12})
        coordinator.update_prices(prices, MIDNIGHT_S)
        slots = [play_slot(coordinator, sites, slot) for slot in range(2)]
        coordinator.close()
    return slots, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def measure(sites=10_000):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        ((_, midnight_s, first_turn_s), (hearing_s, step_s, turn_s)), peak_gb = pool.submit(
            play, sites
        ).result()
    turn_s = max(first_turn_s, turn_s)
    return [
        (
            f"live step, {sites:,} sites",
            "6 s",
            f"{step_s:.1f} s, after {hearing_s:.1f} s of hearing",
            step_s <= 6,
        ),
        ("the same at midnight", "12 s", f"{midnight_s:.1f} s", midnight_s <= 12),
        ("its memory", "1.2 GB", f"{peak_gb:.2f} GB", peak_gb <= 1.2),
        ("its longest pause in balancing", "1 s", f"{turn_s:.2f} s", turn_s <= 1),
    ]
