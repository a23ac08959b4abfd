"""A hundred random fault schedules and a simulated year, in memory, into a real InfluxDB."""

import gc
import logging
import random
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from airobe_coordinator.influx.recorder import Recorder
from airobe_coordinator.influx.settings import InfluxSettings
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.faults import Fault
from airobe_testbed.loop.memory_stage import MemoryStage
from airobe_testbed.scenario import load_scenario
from support.influx import Influx
from support.runs import small_scenario

SCHEDULES = 100
FLAT_MB = 10


def measure():
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as name, Influx(Path(name) / "influx") as influx:
        folder = Path(name)
        short = load_scenario(small_scenario(folder / "short"))
        totals = [0, 0, 0]
        for seed in range(SCHEDULES):
            counts = _play(short, 48, _faults(seed, short.site_ids, 48, 6), influx, folder / f"s{seed}")
            totals = [total + count for total, count in zip(totals, counts, strict=True)]
        year = load_scenario(small_scenario(folder / "year", history_days=400, test_days=365))
        count, resident_mb = year.slots_to_run(None), []
        over_the_year = _play(
            year, count, _faults(0, year.site_ids, count, 100), influx, folder / "y", resident_mb
        )
    second, last = (max(resident_mb[first : first + 13]) for first in (13, 39))
    memory = f"{second:.0f} MB in the second quarter, {last:.0f} MB in the last"
    return [
        _row(f"{SCHEDULES} random schedules of 6 faults, 3 sites, 2 days", *totals),
        _row("a simulated year with 100 faults, 3 sites", *over_the_year),
        ("resident memory over that year", f"flat, within {FLAT_MB} MB", memory, last - second <= FLAT_MB),
    ]


def _row(work, recorded, stored, past_limits):
    measured = f"{stored:,} of {recorded:,} samples in InfluxDB; {past_limits} commands past a limit"
    return work, "no loss", measured, stored == recorded > 0 and not past_limits


def _faults(seed, sites, hours, count):
    dice = random.Random(seed)
    faults = []
    for _ in range(count):
        site = {"site": dice.choice(sites)}
        kinds = {
            **dict.fromkeys(("kill-agent", "cut-link", "freeze-meter"), site),
            **dict.fromkeys(("kill-coordinator", "kill-broker"), {}),  # noqa: RUF024
            "loss": {"share": dice.uniform(0.1, 0.9)},
            "delay": site | {"seconds": dice.uniform(1, 9000)},
            "skew": site | {"seconds": dice.uniform(-5000, 5000)},
        }
        kind = dice.choice(list(kinds))
        faults.append(
            Fault(kind=kind, at_hour=dice.uniform(0, hours), hours=dice.uniform(1, 20), **kinds[kind])
        )
    return faults


def _play(scenario, count, faults, influx, folder, resident_mb=None):
    """Samples recorded, points stored, and commands past a battery's limits."""

    def weigh():
        if resident_mb is not None and conductor.slots_played % (7 * 24) == 0:
            gc.collect()
            resident_mb.append(psutil.Process().memory_info().rss / 1e6)

    settings = InfluxSettings(url=influx.url, version=1, bucket=folder.name)
    with (
        closing(Recorder(settings, folder)) as recorder,
        MemoryStage(scenario, Strategy(), folder, recorder.append) as stage,
    ):
        recorder.start()
        conductor = Conductor(scenario, count, stage)
        conductor.play(faults, weigh)
        recorder.drain(120)
    (stored,) = influx.query("SELECT count(seconds) FROM telemetry", folder.name)
    influx.query(f'DROP DATABASE "{folder.name}"')
    return conductor.tally.samples_recorded, stored["count"], conductor.tally.commands_past_limits
