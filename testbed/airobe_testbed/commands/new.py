"""`airobe new`."""

import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from airobe_core.errors import InputError
from airobe_testbed.commands import import_flags as flags

MOST_FILES = 1000
_PERIOD = re.compile(
    r"(?:(?P<first>[a-z]{3})(?:-(?P<last>[a-z]{3}))?)?\s*"
    r"(?:(?P<start>\d\d?(?::\d\d)?)-(?P<end>\d\d?(?::\d\d)?))?\s*=\s*(?P<price>-?\d*\.?\d+)"
)


def _amount(meaning: str, **limits: Any) -> Any:
    return typer.Option(metavar="X", help=meaning, show_default=False, **limits)


def new(
    files: Annotated[list[Path], typer.Argument(metavar="METER...", help="One export for each site.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the scenario.")],
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="The sites', such as Europe/Stockholm.")],
    battery_kwh: Annotated[float, _amount("The size of each site's battery.", min=0, max=1e6)],
    battery_kw: Annotated[
        float | None, _amount("Its power.  [default: half its size]", min=0, max=1e6)
    ] = None,
    tariff: Annotated[
        str | None,
        typer.Option(metavar="RATES", help='Per kWh: 0.30, or "0.30, 00:30-05:30=0.09, sat-sun=0.20".'),
    ] = None,
    prices: Annotated[Path | None, typer.Option(metavar="FILE", help="A price export instead.")] = None,
    area: Annotated[str | None, typer.Option(metavar="ZONE", help="Its bidding zone, such as SE3.")] = None,
    export_price: Annotated[float | None, _amount("Per kWh sold.  [default: the file's; else 0]")] = None,
    import_fee: Annotated[float | None, _amount("Added to each kWh bought, before VAT.")] = None,
    vat_pct: Annotated[float | None, _amount("VAT on what is bought, in percent.")] = None,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="[default: the file's; else EUR]")
    ] = None,
    weather: Annotated[Path | None, typer.Option(metavar="FILE", help="A weather export.")] = None,
    slot_minutes: flags.SlotMinutes = None,
    fill_hours: Annotated[
        float, typer.Option("--fill-gaps", metavar="HOURS", min=0, help="Fill gaps up to this long.")
    ] = 24,
    time: flags.TimeColumns = None,
    load: flags.LoadColumns = None,
    pv: flags.PvColumns = None,
    taken: flags.ImportColumns = None,
    given: flags.ExportColumns = None,
    net: flags.NetColumns = None,
    unit: flags.MeterUnits = None,
    readings: flags.Readings = None,
    time_marks: flags.TimeMarks = None,
    where: flags.Where = None,
    value: flags.ValueColumn = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
) -> None:
    """Make a scenario from meter exports, a tariff or a price file, and a battery size.

    The flags from --time on are those of `airobe import meter`, and apply to every meter file.
    """
    from pydantic import TypeAdapter, ValidationError

    from airobe_coordinator.feeds.settings import Fees
    from airobe_core.fields import Timezone
    from airobe_core.tables.formats import Options
    from airobe_testbed.importers.meters import Roles, fill_gaps, read_meter
    from airobe_testbed.loop.connections import from_flags
    from airobe_testbed.new_scenario import Wanted, write_new
    from airobe_testbed.scenario import load_scenario

    if (tariff is None) == (prices is None):
        raise InputError("give either --tariff, such as --tariff 0.30, or a price export with --prices")
    if len(files) > MOST_FILES:
        raise InputError(f"give at most {MOST_FILES} meter files")
    try:
        TypeAdapter(Timezone).validate_python(timezone)
    except ValidationError:
        raise InputError(
            f"--timezone: {timezone!r} is not one; use a name such as Europe/Stockholm"
        ) from None
    _refuse_overwrite(out, [*files, *filter(None, (prices, weather))])
    fees = {"export_price": export_price, "import_fee": import_fee, "vat_pct": vat_pct}
    keys: dict[str, Any] = {key: fee for key, fee in fees.items() if fee is not None}
    from_flags(Fees, "--", **keys)
    if tariff is not None:
        keys = _tariff(tariff) | {"export_price": 0.0} | keys
    options = Options(
        timezone,
        date_order=date_order,
        decimal=decimal,
        readings=readings,
        marks=time_marks,
        where=tuple(where or ()),
    )
    roles, histories = Roles(*(tuple(names or ()) for names in (load, pv, taken, given, net))), {}
    for site, file in zip(_site_ids(files), files, strict=True):
        imported = fill_gaps(read_meter(file, options, roles, time or (), unit or (), value), fill_hours)
        print(f"{file}:", *imported.notices, sep="\n  ", file=sys.stderr)
        histories[site] = imported.table
    wanted = Wanted(
        timezone,
        keys,
        prices,
        area,
        weather,
        currency and currency.upper(),
        slot_minutes,
        battery_kwh,
        battery_kw,
    )
    path, notices = write_new(out, histories, wanted)
    if tariff is not None and export_price is None:
        notices.append("export earns nothing; --export-price changes that")
    if prices and import_fee is None:
        notices.append("no fee is added to the file's prices; if they are spot prices, give --import-fee")
    print(*notices, sep="\n", file=sys.stderr)
    load_scenario(path).slots_to_run(None)
    scenario, run, sizes = (shlex.quote(str(each)) for each in (path, out / "run", out / "sizes"))
    kwh = ",".join(f"{battery_kwh * share:g}" for share in (0.5, 1, 1.5, 2))
    print(f"Wrote {path}. For the report:\n  airobe backtest {scenario} --out {run} && airobe report {run}")
    if battery_kwh:
        print(f"For the size that pays:\n  airobe sweep {scenario} --vary battery_kwh={kwh} --out {sizes}")


def _refuse_overwrite(out: Path, inputs: list[Path]) -> None:
    from airobe_testbed.runs import prepare_folder

    prepare_folder(out)
    if (out / "scenario.toml").exists():
        raise InputError(
            f"{out / 'scenario.toml'}: exists, and may hold your edits; remove it, or change --out"
        )
    for file in map(Path.resolve, inputs):
        folder = out.resolve()
        if file.parent == folder / "sites" or file in (folder / "prices.csv", folder / "weather.csv"):
            raise InputError(f"{file}: lies where the scenario's tables go; give --out another folder")


def _site_ids(files: list[Path]) -> list[str]:
    """The files' names, numbered where they repeat."""
    ids: list[str] = []
    for file in files:
        site = stem = re.sub(r"[^\w.-]+", "-", file.stem).strip("-")[:56] or "site"
        number = 1
        while site in ids:
            site = f"{stem}-{(number := number + 1)}"
        ids.append(site)
    return ids


def _tariff(text: str) -> dict[str, Any]:
    """The keys of a time-of-use `[prices]` table."""
    from airobe_core.fields import WEEKDAYS

    mend = (
        'write the usual price and then each period\'s, with decimal points: "0.30, mon-fri 07:00-23:00=0.35"'
    )
    usual, *others = (part.strip() for part in text.lower().split(","))
    if not re.fullmatch(r"-?\d*\.?\d+", usual):
        raise InputError(f"--tariff: {usual[:40]!r} is not a price; {mend}")
    periods, week = [], list[str](WEEKDAYS * 2)
    for part in others:
        found = _PERIOD.fullmatch(part)
        if (
            not found
            or {found["first"], found["last"]} - {None, *week}
            or not (found["first"] or found["start"])
        ):
            raise InputError(f"--tariff: {part[:40]!r} is not a period and its price; {mend}")
        period: dict[str, Any] = {}
        if found["start"]:
            for key in ("start", "end"):
                hour, _, minute = found[key].partition(":")
                period[key] = f"{hour:0>2}:{minute:0>2}"
        if found["first"]:
            first = week.index(found["first"])
            period["days"] = week[first : week.index(found["last"] or found["first"], first) + 1]
        periods.append(period | {"import_price": float(found["price"])})
    return {"import_price": float(usual)} | ({"periods": periods} if periods else {})
