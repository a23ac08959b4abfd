"""Small synthetic scenarios whose every value a test chooses."""

import numpy as np

from airobe_core.slots import DAY_S, from_iso, to_iso
from airobe_core.tables.standard import write_table
from airobe_core.timetable import TimeTable

START_S = int(from_iso("2025-06-02T00:00:00Z"))
HISTORY_DAYS = 3
BATTERY = """[sites.battery]
capacity_kwh = 10
energy_kwh = 5
max_charge_kw = 5
max_discharge_kw = 5
charge_efficiency = 0.95
discharge_efficiency = 0.95
"""
LOADS = """[[sites.cars]]
id = "car"
sessions = "sessions.csv"
max_charge_kw = 7.4
min_charge_kw = 1.4
driver_tells = true
[[sites.heaters]]
id = "water"
demand = "heat.csv"
power_kw = 2
capacity_kwh = 10
energy_kwh = 5
loss_per_hour = 0.01
[[sites.appliances]]
id = "pump"
power_kw = 1
hours = 3
end = "12:00"
"""


def steady_street(folder, sites, jump_s=0, price=(0.3, 0.3), grid="", loads=False, detail=True, hours=48):
    """Each site has a battery, and a load and PV before and after `jump_s`. The first site gets the loads.

    `price` is that of the first hour and of all others.
    """
    first_s, end_s = START_S - HISTORY_DAYS * DAY_S, START_S + hours * 3600
    times_s, steps_s = np.arange(first_s, end_s, 900), np.arange(first_s, end_s, 5)
    import_price = np.where((times_s >= START_S) & (times_s < START_S + 3600), *price)
    write_table(
        folder / "prices.csv",
        TimeTable(first_s, 900, {"import_price": import_price, "export_price": 0 * import_price + 0.02}),
    )
    write_table(
        folder / "heat.csv", TimeTable(first_s, 900, {"heat_kw": 0.3 + 5.0 * (times_s % DAY_S // 1800 == 14)})
    )
    write_sessions(folder, [(0, 7, 15)])
    text = 'name = "lane"\ntimezone = "UTC"\nslot_minutes = 15\ncurrency = "EUR"\ntest_start = 2025-06-02\n'
    text += f'prices = "prices.csv"\n[grid]\n{grid}\n'
    for number, (site, values) in enumerate(sites.items()):
        values = {"load_kw": (1, 1), "pv_kw": (0, 0)} | values
        columns = {
            name: np.where(steps_s < START_S + jump_s, *kw).astype(float) for name, kw in values.items()
        }
        fine = TimeTable(first_s, 5, columns)
        # No real meter stands still, and one that does is taken for frozen.
        columns["load_kw"] += 1e-4 * np.sin(steps_s) + 1e-7 * (steps_s // 900 % 7)
        write_table(folder / f"{site}.csv", fine.resampled(900))
        text += f'[[sites]]\nid = "{site}"\nhistory = "{site}.csv"\npv_peak_kw = 10\ncurtailable = true\n'
        if detail:
            write_table(folder / f"{site}-detail.csv", fine.between(START_S, START_S + 3 * 3600))
            text += f'detail = "{site}-detail.csv"\n'
        text += BATTERY + LOADS * (loads and number == 0)
    (path := folder / "scenario.toml").write_text(text)
    return path


def write_sessions(folder, sessions):
    """Each has the hours from the start at which it begins and ends, and its energy."""
    rows = [f"{to_iso(START_S + 3600 * a)},{to_iso(START_S + 3600 * b)},{kwh}\n" for a, b, kwh in sessions]
    (folder / "sessions.csv").write_text("plug_in,plug_out,energy_kwh\n" + "".join(rows))
