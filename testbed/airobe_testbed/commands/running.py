"""`airobe backtest`, `simulate`, `fleet`, `compare` and `demo`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from airobe_core.errors import InputError

if TYPE_CHECKING:
    from airobe_testbed.api.options import Options
    from airobe_testbed.scenario import Scenario


class StrategyName(StrEnum):
    IDLE = "idle"
    SELF_CONSUMPTION = "self-consumption"
    DAY_AHEAD = "day-ahead"
    ADAPTIVE = "adaptive"


class Solver(StrEnum):
    CBC = "cbc"
    HIGHS = "highs"


ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario's TOML file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the run's files.")]
Days = Annotated[int | None, typer.Option(min=1, max=36_500, help="From test_start.  [default: all]")]
StrategyFlag = Annotated[StrategyName, typer.Option(help="How batteries are run.")]
SolverFlag = Annotated[Solver, typer.Option(help="For the schedule.")]
ForecasterFlag = Annotated[
    str, typer.Option(metavar="NAME", help="The agents' method: adaptive, paper, or your own entry point.")
]
ControllerFlag = Annotated[
    str | None, typer.Option(metavar="NAME", help="Your own entry point, in the adaptive strategy's place.")
]
Risk = Annotated[
    float | None, typer.Option(help="The share of slots that may exceed the protected level.  [default: 0.1]")
]
Budget = Annotated[float | None, typer.Option(help="A fixed budget, in sites, instead of a risk.")]
Faults = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML schedule of faults.")]
StepSeconds = Annotated[
    int | None,
    typer.Option(
        min=1, max=3600, metavar="N", help="Run in steps of so many seconds, with the field's control."
    ),
]
Imperfect = Annotated[
    bool, typer.Option("--imperfect", help="In steps, give every site a typical mix of device imperfections.")
]
BROKER_HELP = "mqtt://HOST:PORT. A login goes in AIROBE_BROKER_USERNAME and AIROBE_BROKER_PASSWORD."


def backtest(
    scenario_file: ScenarioFile,
    out: Out,
    days: Days = None,
    strategy: StrategyFlag = StrategyName.ADAPTIVE,
    solver: SolverFlag = Solver.CBC,
    forecaster: ForecasterFlag = "adaptive",
    controller: ControllerFlag = None,
    risk: Risk = None,
    gamma_pv: Budget = None,
    theta_pv: Budget = None,
    gamma_load: Budget = None,
    theta_load: Budget = None,
    faults: Faults = None,
    step_seconds: StepSeconds = None,
    imperfect: Imperfect = False,
) -> None:
    """Run a scenario's test period in one process, with no broker."""
    from airobe_testbed.api import running
    from airobe_testbed.loop.results import finish

    scenario, _ = _open(scenario_file, days, out, _changes(step_seconds, imperfect))
    options = _options(
        strategy, solver, forecaster, controller, risk, gamma_pv, theta_pv, gamma_load, theta_load
    )
    finish(running.backtest(scenario, days=days, faults=faults, **options)._run, out)


def simulate(
    scenario_file: ScenarioFile,
    out: Out,
    days: Days = None,
    strategy: StrategyFlag = StrategyName.ADAPTIVE,
    solver: SolverFlag = Solver.CBC,
    forecaster: ForecasterFlag = "adaptive",
    controller: ControllerFlag = None,
    risk: Risk = None,
    gamma_pv: Budget = None,
    theta_pv: Budget = None,
    gamma_load: Budget = None,
    theta_load: Budget = None,
    faults: Faults = None,
    step_seconds: StepSeconds = None,
    imperfect: Imperfect = False,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help=f"{BROKER_HELP}  [default: start one]")
    ] = None,
    influx_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Record there. A token goes in AIROBE_INFLUX_TOKEN.")
    ] = None,
    influx_bucket: Annotated[
        str, typer.Option(metavar="NAME", help="In version 1, the database.")
    ] = "airobe",
    influx_version: Annotated[int, typer.Option(min=1, max=2, help="Of InfluxDB.")] = 2,
    speed: Annotated[
        float | None, typer.Option(help="Times real time; 1 is real time.  [default: as fast as it can]")
    ] = None,
    external: Annotated[
        list[str] | None,
        typer.Option(metavar="SITE", help="Leave it to an outside agent or a fleet. Repeatable."),
    ] = None,
    dashboard: Annotated[
        int | None, typer.Option(metavar="PORT", min=1, max=65_535, help="Serve the dashboard on loopback.")
    ] = None,
) -> None:
    """Run a scenario over MQTT, with agents and coordinator as separate clients, in lock-step time."""
    from airobe_testbed.api.options import choose_strategy
    from airobe_testbed.loop import simulate
    from airobe_testbed.loop.connections import Connections, from_flags
    from airobe_testbed.loop.faults import load_faults
    from airobe_testbed.loop.results import finish

    if speed is not None and not 0 < speed <= 1e6:
        raise InputError("--speed: give a number above 0 and up to 1000000")
    scenario, count = _open(scenario_file, days, out, _changes(step_seconds, imperfect))
    options = _options(
        strategy, solver, forecaster, controller, risk, gamma_pv, theta_pv, gamma_load, theta_load
    )
    chosen = choose_strategy(options, len(scenario.site_ids))
    schedule = load_faults(faults, scenario) if faults else []
    influx = {"influx_url": influx_url, "influx_bucket": influx_bucket, "influx_version": influx_version}
    connections = from_flags(Connections, "--", broker_url=broker, dashboard_port=dashboard, **influx)
    outside = _sites(scenario, external or [], "--external")
    finish(
        simulate.simulate(scenario, chosen, count, connections, out / "logs", schedule, outside, speed), out
    )


def fleet(
    scenario_file: ScenarioFile,
    broker: Annotated[str, typer.Option(metavar="URL", help=BROKER_HELP)],
    sites: Annotated[list[str], typer.Option(metavar="A,B", help="Those given to simulate as --external.")],
    step_seconds: StepSeconds = None,
    imperfect: Imperfect = False,
) -> None:
    """Run some of a scenario's agents for a simulation on another machine, until that ends."""
    from airobe_testbed.loop.fleet import run_fleet
    from airobe_testbed.scenario import load_scenario

    scenario = load_scenario(scenario_file, _changes(step_seconds, imperfect))
    run_fleet(scenario, _sites(scenario, sites, "--sites"), broker)


def compare(
    scenario_file: ScenarioFile,
    days: Days = None,
    solver: SolverFlag = Solver.CBC,
    risk: Risk = None,
    forecaster: ForecasterFlag = "adaptive",
    controller: ControllerFlag = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also keep each run, and the table.")
    ] = None,
) -> None:
    """Run the strategies side by side, with perfect foresight as the bound.

    Another forecaster, a controller of your own, or both, add a row.
    """
    from airobe_testbed.api import running
    from airobe_testbed.compare import table_text
    from airobe_testbed.scenario import load_scenario

    scenario = load_scenario(scenario_file)
    table = running.compare(
        scenario,
        days=days,
        out=out,
        solver=solver.value,
        risk=risk,
        forecaster=forecaster,
        controller=controller,
    )
    print(table_text(table, scenario.spec.currency))


def demo(
    out: Out = Path("runs/demo"),
    live: Annotated[
        bool,
        typer.Option(
            "--live", help="Play it in the dashboard, where you have a member's and the operator's say."
        ),
    ] = False,
    port: Annotated[int, typer.Option(min=1, max=65_535, help="The dashboard's, with --live.")] = 8050,
) -> None:
    """Run a synthetic community of nine sites over MQTT, and say what it saved."""
    from airobe_testbed.demo import run_demo

    run_demo(out, port if live else None)


def _changes(step_seconds: int | None, imperfect: bool = False) -> dict[str, object]:
    from airobe_testbed.imperfections import TYPICAL

    changes: dict[str, object] = {"step_seconds": step_seconds} if step_seconds else {}
    return changes | ({"devices": TYPICAL.model_dump(exclude_unset=True)} if imperfect else {})


def _open(
    path: Path, days: int | None, out: Path | None, changes: dict[str, object] | None = None
) -> tuple["Scenario", int]:
    from airobe_testbed.runs import prepare_folder
    from airobe_testbed.scenario import load_scenario

    scenario = load_scenario(path, changes)
    count = scenario.slots_to_run(days)
    if out:
        prepare_folder(out)
    return scenario, count


def _options(strategy: StrategyName, solver: Solver, *others: str | float | None) -> "Options":
    keys = ("forecaster", "controller", "risk", "gamma_pv", "theta_pv", "gamma_load", "theta_load")
    options = {"strategy": strategy.value, "solver": solver.value, **dict(zip(keys, others, strict=True))}
    return cast("Options", options)


def _sites(scenario: "Scenario", given: list[str], flag: str) -> list[str]:
    """Each value is one id, or several with commas between them."""
    from airobe_testbed.scenario import no_such_site

    known = scenario.site_ids
    sites = [site for value in given for site in ([value] if value in known else value.split(","))]
    for site in sites:
        if site not in known:
            raise InputError(f"{flag}: {no_such_site(site, known)}")
    return list(dict.fromkeys(sites))
