"""Saving a run and telling its result."""

from pathlib import Path

from airobe_core.errors import RunError
from airobe_testbed.runs import Run, Summary, write_run

BASELINE_NAMES = {"idle": "no control", "self-consumption": "self-consumption"}
RISK_SETTLES_DAYS = 28


def finish(run: Run, folder: Path) -> None:
    write_run(folder, run)
    print("\n".join(_lines(run.summary)))
    print(f"Files: {folder}")
    tally = run.summary.tally
    if lost := tally.samples_undelivered + tally.influx_points_undelivered:
        raise RunError(f"{lost} samples or points were not delivered; see {folder / 'logs'}")


def knowledge(summary: Summary) -> str:
    """What the controller knew."""
    if summary.step_seconds is None:
        return (
            "The controller knew each running slot's mean load and generation; "
            "--step-seconds 10 withholds that."
        )
    devices = "imperfect" if summary.imperfect else "ideal"
    return f"The controller saw only past readings, every {summary.step_seconds} s, from {devices} devices."


def service(summary: Summary) -> list[str]:
    """How well each kind of steered load was served."""
    lines = []
    for kind in dict.fromkeys(load.kind for load in summary.loads):
        wanted_kwh, missed_kwh, needs, short = (
            sum(getattr(load, key) for load in summary.loads if load.kind == kind)
            for key in ("wanted_kwh", "missed_kwh", "needs", "needs_short")
        )
        times = f"; left short {short} of {needs} times" if needs else ""
        lines.append(f"{kind.capitalize()}s missed {missed_kwh:,.1f} of {wanted_kwh:,.0f} kWh{times}.")
    return lines


def _lines(summary: Summary) -> list[str]:
    control, currency = summary.control, summary.currency
    sites, days = len(summary.sites), max(round(summary.slots * summary.slot_minutes / 1440), 1)
    lines = [f"{summary.name}: {sites} site{'s' * (sites != 1)}, {days} day{'s' * (days != 1)}"]
    parts = {
        "sharing fees": summary.sharing_cost,
        "penalties": summary.penalties,
        "peak charge": summary.peak_cost,
    }
    within = "".join(f"   with {name} of {value:,.2f}" for name, value in parts.items() if value)
    lines.append(f"  {control.name + ' cost':<26}{summary.total_cost:>12,.2f} {currency}{within}")
    for key, cost in summary.baselines.items():
        if key != control.strategy:
            saved = round(cost, 2) - round(summary.total_cost, 2)
            verdict = f"saved {saved:,.2f}" if saved >= 0 else f"lost {-saved:,.2f}"
            share = f" ({abs(saved) / cost:.0%})" if min(cost, summary.total_cost) > 0 else ""
            lines.append(
                f"  {'against ' + BASELINE_NAMES[key]:<26}{cost:>12,.2f} {currency}   {verdict}{share}"
            )
    if summary.violation_rate is not None:
        asked = f"; the risk asked was {control.asked_risk:.0%}" if control.asked_risk else ""
        lines.append(
            f"Net demand exceeded the protected level in {summary.violation_rate:.1%} of slots{asked}."
        )
        if asked and days < RISK_SETTLES_DAYS:
            lines.append("Errors last for days, so a run of under four weeks can differ from that by chance.")
    lines += [knowledge(summary), *service(summary)]
    if summary.idle_peak_import_kw is not None:
        lines.append(
            f"Highest import: {summary.peak_import_kw:,.1f} kW; with no control, "
            f"{summary.idle_peak_import_kw:,.1f} kW."
        )
    limited = summary.grid.import_limit_kw is not None or summary.grid.export_limit_kw is not None
    if limited or summary.overrun_kwh or summary.idle_overrun_kwh:
        lines.append(
            f"A limit was overrun in {summary.overrun_slots} of {summary.slots} slots, "
            f"by {summary.overrun_kwh:,.1f} kWh; with no control, by {summary.idle_overrun_kwh:,.1f} kWh."
        )
    for name in (
        "solver_failures",
        "messages_refused",
        "commands_past_limits",
        "controller_failures",
        "forecaster_failures",
    ):
        if count := getattr(summary.tally, name):
            lines.append(f"{name.replace('_', ' ').capitalize()}: {count}.")
    if summary.faults:
        lines.append("What each fault costs by itself:")
    for fault in summary.faults:
        what = f"{fault.kind} {fault.site or ''}".strip() + f", hour {fault.at_hour:g} for {fault.hours:g} h"
        lines.append(
            f"  {what:<44}" + ("not replayed" if fault.cost is None else f"{fault.cost:+9,.2f} {currency}")
        )
    return lines
