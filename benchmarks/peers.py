"""The planner beside EMHASS and PyPSA, where they are installed: synthetic problems of 96 slots, in one run.

Each site has its own battery, and in the flexible problems a car that needs its energy by morning. Times are
processor seconds to build and solve, after a warm-up; every plan's cost is reckoned from its grid exchange.
"""

import asyncio
import json
import logging
import time
from contextlib import closing
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import Stores
from support.problems import community

SLOTS, HOURS, CAR_KW = 96, 0.25, 7.4


def case(sites, flexible):
    """The batteries, and each car's need in kWh and the slot before which it leaves."""
    plain, draw, cars = community(sites, SLOTS).plain, np.random.default_rng(0), sites * flexible
    fleet = replace(plain.fleet, wear_cost=0 * plain.fleet.wear_cost)
    plain = replace(plain, fleet=fleet, curtailable_kw=0 * plain.curtailable_kw)
    return plain, CAR_KW * HOURS * draw.integers(2, 9, cars), draw.integers(24, 36, cars)


def by_airobe(plain, need_kwh, leaves):
    problem, slot, need_kwh = plain.problem, np.arange(SLOTS), need_kwh[:, None]
    if len(leaves):
        cars = Stores(
            node=problem.stores.node,
            energy_kwh=np.zeros(len(leaves)),
            max_kwh=need_kwh,
            max_charge_kw=CAR_KW * (slot < leaves[:, None]),
            min_kwh=need_kwh * (slot == leaves[:, None] - 1),
        )
        problem = replace(problem, stores=Stores.joined([problem.stores, cars], SLOTS))
    return PLANNER.plan(problem).grid_kw


def by_pypsa(plain, need_kwh, leaves):
    import pypsa

    fleet, network, slot = plain.fleet, pypsa.Network(), np.arange(SLOTS)
    network.set_snapshots(slot)
    network.snapshot_weightings = network.snapshot_weightings * HOURS
    network.add("Bus", "grid")
    network.add("Load", "net", bus="grid", p_set=plain.net_kw)
    network.add("Generator", "buy", bus="grid", p_nom=1e6, marginal_cost=plain.import_price)
    network.add(
        "Generator", "sell", bus="grid", p_nom=1e6, p_min_pu=-1, p_max_pu=0, marginal_cost=plain.export_price
    )
    names = [f"battery {number}" for number in range(len(fleet))]
    last_kwh = pd.DataFrame(np.nan, slot, names)
    last_kwh.iloc[-1] = plain.energy_kwh - fleet.min_kwh
    network.add(
        "StorageUnit",
        names,
        bus="grid",
        p_nom=fleet.max_discharge_kw,
        p_min_pu=pd.Series(-fleet.max_charge_kw / fleet.max_discharge_kw, names),
        max_hours=(fleet.capacity_kwh - fleet.min_kwh) / fleet.max_discharge_kw,
        efficiency_store=fleet.charge_efficiency,
        efficiency_dispatch=fleet.discharge_efficiency,
        state_of_charge_initial=plain.energy_kwh - fleet.min_kwh,
        state_of_charge_set=last_kwh,
    )
    if cars := [f"car {number}" for number in range(len(leaves))]:
        plugged = pd.DataFrame(-1.0 * (slot[:, None] < leaves), slot, cars)
        network.add(
            "Generator",
            cars,
            bus="grid",
            p_nom=CAR_KW,
            p_min_pu=plugged,
            p_max_pu=0,
            e_sum_min=-need_kwh,
            e_sum_max=-need_kwh,
        )
    network.optimize(solver_name="highs", io_api="direct", log_to_console=False)
    return (network.generators_t.p["buy"] + network.generators_t.p["sell"]).to_numpy()


def by_emhass(plain, need_kwh, leaves):
    import emhass
    from emhass import utils
    from emhass.optimization import Optimization

    fleet, cars, log = plain.fleet, len(leaves), logging.getLogger("emhass")
    data = Path(emhass.__file__).parent / "data"
    paths = {"data_path": data, "root_path": data.parent, "associations_path": data / "associations.csv"}
    config = json.loads((data / "config_defaults.json").read_text()) | {
        "optimization_time_step": 15,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "maximum_power_from_grid": 30_000 * len(fleet),
        "maximum_power_to_grid": 30_000 * len(fleet),
        "lp_solver_timeout": 600,
        "number_of_batteries": len(fleet),
        "battery_nominal_energy_capacity": (1e3 * fleet.capacity_kwh).tolist(),
        "battery_charge_power_max": (1e3 * fleet.max_charge_kw * fleet.charge_efficiency).tolist(),
        "battery_discharge_power_max": (1e3 * fleet.max_discharge_kw / fleet.discharge_efficiency).tolist(),
        "battery_charge_efficiency": fleet.charge_efficiency.tolist(),
        "battery_discharge_efficiency": fleet.discharge_efficiency.tolist(),
        "battery_minimum_state_of_charge": (fleet.min_kwh / fleet.capacity_kwh).tolist(),
        "battery_maximum_state_of_charge": 1.0,
        "number_of_deferrable_loads": cars,
        "nominal_power_of_deferrable_loads": [1e3 * CAR_KW] * cars,
        "operating_hours_of_each_deferrable_load": (need_kwh / CAR_KW).tolist(),
        "end_timesteps_of_each_deferrable_load": leaves.tolist(),
        "treat_deferrable_load_as_semi_cont": [False] * cars,
    }
    params = asyncio.run(utils.build_params(paths, {"time_zone": "UTC"}, config, log))
    optimization = Optimization(
        *utils.get_yaml_parse(params, log), "buy", "sell", "profit", paths, log, num_timesteps=SLOTS
    )
    table = pd.DataFrame(index=pd.date_range("2025-06-02", periods=SLOTS, freq="15min", tz="UTC"))
    shares = (plain.energy_kwh / fleet.capacity_kwh).tolist()
    pv_w, load_w = 1e3 * (-plain.net_kw).clip(0), 1e3 * plain.net_kw.clip(0)
    result = optimization.perform_optimization(
        table, pv_w, load_w, plain.import_price, plain.export_price, shares, shares
    )
    return result["P_grid"].to_numpy() / 1e3


def processor_s():
    """With that of the solvers' processes."""
    return time.process_time() + sum(psutil.Process().cpu_times()[2:4])


def timed(solve, plain, *cars):
    started_s = processor_s()
    grid_kw = solve(plain, *cars)
    cost = HOURS * grid_kw @ np.where(grid_kw > 0, plain.import_price, plain.export_price)
    return processor_s() - started_s, cost


PLANNER = Planner()
PEERS = (("emhass", by_emhass, (9,)), ("pypsa", by_pypsa, (9, 100, 1000)))


def measure():
    logging.disable(logging.WARNING)
    rows = []
    with closing(PLANNER):
        by_airobe(*case(9, True))
        for name, solve, sizes in PEERS:
            if not find_spec(name):
                continue
            solve(*case(2, True))
            for sites, flexible in ((sites, flexible) for sites in sizes for flexible in (False, True)):
                (ours_s, ours), (theirs_s, theirs) = (
                    timed(each, *case(sites, flexible)) for each in (by_airobe, solve)
                )
                measured = f"{ours_s:.2f} s against {theirs_s:.2f} s; cost {ours:.2f} against {theirs:.2f}"
                work = f"beside {name}, {sites:,} batteries" + " and cars" * flexible
                rows.append(
                    (
                        work,
                        "faster, cost within 1%",
                        measured,
                        ours_s < theirs_s and ours <= theirs + 0.01 * abs(theirs),
                    )
                )
    return rows
