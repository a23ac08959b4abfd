"""`airobe import citylearn`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from airobe_core.errors import InputError


def citylearn(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A data set's folder, with schema.json.")],
    prices: Annotated[
        Path, typer.Option(metavar="FILE", help="Any file that `import prices` reads or writes.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the scenario.")],
    area: Annotated[str | None, typer.Option(metavar="ZONE", help="The bidding zone, such as SE3.")] = None,
    import_fee: Annotated[float, typer.Option(metavar="X", help="Added to each kWh bought.")] = 0.0,
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="The community's.")] = "Europe/Stockholm",
) -> None:
    """Turn a CityLearn data set and a year of prices into a scenario."""
    from pydantic import ValidationError

    from airobe_coordinator.feeds.price_files import PriceChoices, read_price_file
    from airobe_coordinator.feeds.settings import Fees
    from airobe_coordinator.feeds.tariff import with_fees
    from airobe_core.slots import Slots
    from airobe_core.tables.formats import Options
    from airobe_testbed.importers.citylearn import convert
    from airobe_testbed.scenario_writer import write_scenario

    if out.resolve() == folder.resolve() or (out / "prices.csv").resolve() == prices.resolve():
        raise InputError(f"{out}: --out would overwrite the input; choose another folder")
    try:
        fees = Fees(import_fee=import_fee)
    except ValidationError as error:
        raise InputError(f"--import-fee: {error.errors()[0]['msg']}") from None
    imported = read_price_file(prices, PriceChoices(area, options=Options(timezone)))
    table = with_fees(imported.table, fees, Slots(60, timezone))
    made = convert(folder, prices, table, imported.currency or "EUR", timezone)
    print(f"{prices}:", *imported.notices, sep="\n  ", file=sys.stderr)
    print(f"{folder}:", *made.notices, sep="\n  ", file=sys.stderr)
    path = write_scenario(out, made.spec, made.histories, made.prices, made.weather)
    print(f"Wrote {path}: {len(made.spec.sites)} sites, tested from {made.spec.test_start}")
