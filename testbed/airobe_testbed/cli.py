"""The `airobe` command."""

from airobe_coordinator.deployment.commands import init, status, upkeep
from airobe_core.cli import new_app, run
from airobe_testbed.commands import importing, new, plan, report, running, study, sweep

app = new_app("Simulate, study and deploy an energy community.")
for command in (running.demo, running.backtest, running.simulate, running.compare, running.fleet):
    app.command()(command)
app.command()(new.new)
app.command()(sweep.sweep)
app.command()(plan.plan)
app.command()(report.report)
app.add_typer(importing.app, name="import")
app.command()(init.init)
app.command()(status.status)
for job in (upkeep.rotate, upkeep.backup, upkeep.restore, upkeep.upgrade):
    app.command()(job)
app.command()(study.study)


def main() -> None:
    run(app)
