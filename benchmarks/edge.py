"""The edge budget, on a fresh install of agents/requirements.txt. Needs pip's index, Node.js and Linux.

The year of history is synthetic. Run with `--probe`, this file times the forecaster in that install.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from airobe_core import messages as m
from airobe_core.link import Link
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.tables.standard import write_table
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope, Topics

ROOT = Path(__file__).resolve().parents[1]
MB = 1e6
PV_PEAK_KW = 8
CONFIG = """
community = "edge"
site = "home"
timezone = "UTC"
history = "history.csv"
pv_peak_kw = {pv_peak_kw}
home_assistant = true
broker.url = "{url}"
battery = {{ capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }}
"""
LOADS = """
[loads.tank]
kind = "heater"
power_kw = 3
litres = 200
lowest_c = 45
highest_c = 70
[loads.tank.device]
driver = "modbus"
host = "127.0.0.1"
port = {port}
signals.temperature_c = {{ address = 0, unit = "C" }}
commands.switch = {{ address = 1, unit = "state", release = [{{ address = 1, value = 1 }}] }}
[loads.pump]
kind = "appliance"
power_kw = 1
hours = 4
device = {{ driver = "mqtt", commands.switch = {{ topic = "pump", unit = "state", release = "1" }} }}
"""


def synthetic_year(today_s: int) -> tuple[TimeTable, m.WeatherHistory]:
    """Hourly load and PV to the end of today, and weather to the end of tomorrow."""
    start_s, hours = today_s - 365 * DAY_S, np.arange(367 * 24)
    random = np.random.default_rng(1)
    day, season = -np.cos(hours * np.pi / 12), -np.cos((start_s / DAY_S + hours / 24) * 2 * np.pi / 365.25)
    sky = np.repeat(random.uniform(0.1, 1, 367), 24)
    weather = {
        "irradiance_w_m2": 700 * np.maximum(day + 0.3 * season, 0) * sky,
        "temperature_c": 8 + 10 * season + 4 * day + np.repeat(random.normal(0, 3, 367), 24),
        "humidity_pct": 90 - 40 * sky,
    }
    columns = {
        "load_kw": (1.4 + 0.5 * day - 0.03 * weather["temperature_c"]) * random.lognormal(0, 0.3, len(hours)),
        "pv_kw": PV_PEAK_KW * weather["irradiance_w_m2"] / 1000 * random.uniform(0.7, 1.1, len(hours)),
    }
    expected = {
        f"{name}_forecast": (x * random.uniform(0.8, 1.1, len(x))).round(1).tolist()
        for name, x in weather.items()
    }
    observed = {name: x[: 365 * 24].round(1).tolist() for name, x in weather.items()}
    kinds = [m.WEATHER_TYPES[int((1 - clear) * 4)] for clear in sky[::24]]
    days = [
        m.WeatherDay(
            day=Slots(60, "UTC").local(start_s + i * DAY_S).date(),
            expected=kind,
            observed=kind if i < 365 else None,
        )
        for i, kind in enumerate(kinds)
    ]
    message = m.WeatherHistory(time=today_s, start=start_s, days=days, **observed, **expected)
    return TimeTable(start_s, HOUR_S, columns).between(start_s, today_s + DAY_S), message


def probe() -> None:
    """CPU seconds of the first forecast, which trains, and of those for the rest of the day."""
    from airobe_agent.agent import Agent
    from airobe_agent.config import SiteSettings

    today_s = int(time.time() // DAY_S * DAY_S)
    history, weather = synthetic_year(today_s)
    agent = Agent(SiteSettings(timezone="UTC", slot_minutes=60, pv_peak_kw=PV_PEAK_KW), None)
    agent.history.seed(history)
    agent.hear(weather, today_s)
    seconds = []
    for hour in range(24):
        if hour:  # news of the weather, or the models' last answer would be used again
            warmer_c = [degrees + hour / 10 for degrees in weather.temperature_c_forecast]
            news = {"time": today_s + hour * HOUR_S, "temperature_c_forecast": warmer_c}
            agent.hear(weather.model_copy(update=news), today_s + hour * HOUR_S)
        start_s = time.process_time()
        assert agent.new_forecast(today_s + hour * HOUR_S)
        seconds.append(time.process_time() - start_s)
    assert "lightgbm" in sys.modules, "no model was trained"
    print(json.dumps(seconds))


def install(folder: Path) -> None:
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    pip = [folder / "bin/pip", "install", "--quiet"]
    pins = ["-c", ROOT / "constraints.txt"] if (ROOT / "constraints.txt").exists() else []
    subprocess.run([*pip, *pins, "-r", ROOT / "agents/requirements.txt", "ocpp>=2,<3"], check=True)
    subprocess.run([*pip, "--no-deps", ROOT], check=True)


def peak_resident_mb(venv: Path, folder: Path) -> float:
    """Of the real agent with an inverter and three loads, until it has trained on a year and gone quiet."""
    import psutil

    from airobe_testbed.broker import LocalBroker
    from airobe_testbed.processes import spawn, stop

    sys.path.append(str(ROOT / "tests"))
    from support.charger import Charger
    from support.inverter import Inverter, ModbusServer
    from support.programs import wait_for

    history, weather = synthetic_year(int(time.time() // DAY_S * DAY_S))
    history = history.between(history.start_s, int(time.time() // HOUR_S * HOUR_S))
    write_table(folder / "history.csv", history.resampled(900))
    topics = Topics("edge")
    with (
        LocalBroker(folder / "broker") as broker,
        Inverter() as inverter,
        ModbusServer({1: {0: 55, 1: 1}}) as tank,
        closing(Charger(["began-offline"])) as charger,
        Link(broker.settings, "benchmark", [topics.topic(m.Forecast)]) as link,
    ):
        link.wait_connected(30)
        link.publish(topics.encode(Envelope(None, weather)))
        config = folder / "agent.toml"
        inverter.load_kw = 12.0  # with the car
        devices = inverter.toml + charger.toml + LOADS.format(port=tank.port)
        config.write_text(CONFIG.format(url=broker.settings.url, pv_peak_kw=PV_PEAK_KW) + devices)
        process = spawn([str(venv / "bin/airobe-agent"), "run", str(config)], folder / "agent.log")
        try:
            forecasts: list[object] = []
            wait_for(lambda: link.poll(0.1, forecasts.append) and forecasts)
            wait_for(lambda: charger.do().drawn_a == 16)
            wait_for(lambda: psutil.Process(process.pid).cpu_percent(5) < 2, 600)
            assert "lightgbm" in Path(f"/proc/{process.pid}/maps").read_text(), "no model was trained"
            status = Path(f"/proc/{process.pid}/status").read_text()
        except AssertionError as error:
            raise RuntimeError(f"the agent's log:\n{(folder / 'agent.log').read_text()}") from error
        finally:
            stop(process)
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / MB


def measure() -> list[tuple[str, str, str, bool]]:
    with tempfile.TemporaryDirectory() as name:
        folder, venv = Path(name), Path(name) / "venv"
        install(venv)
        disk_mb = sum(path.lstat().st_blocks for path in venv.rglob("*")) * 512 / MB
        resident_mb = peak_resident_mb(venv, folder)
        one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        train_s, *later_s = json.loads(
            subprocess.check_output([venv / "bin/python", "-I", __file__, "--probe"], env=one_core)
        )
    forecast = f"{max(later_s):.3f} s (median {statistics.median(later_s):.3f} s)"
    return [
        ("Edge install on disk, with pip and ocpp", "400 MB", f"{disk_mb:.0f} MB", disk_mb <= 400),
        (
            "Agent's peak memory, a year of quarter-hours and three loads",
            "170 MB",
            f"{resident_mb:.0f} MB",
            resident_mb <= 170,
        ),
        ("Retrain load and PV on a year of hours, CPU", "10 s", f"{train_s:.1f} s", train_s <= 10),
        ("Slowest of 23 forecasts, each on new weather, CPU", "0.1 s", forecast, max(later_s) <= 0.1),
    ]


if __name__ == "__main__":
    if sys.argv[1:] == ["--probe"]:
        probe()
    else:
        for row in measure():
            print(*row, sep=" | ")
