"""`airobe import prices` and `airobe import weather`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from airobe_core.errors import InputError
from airobe_testbed.commands import import_flags as flags


def _column(meaning: str) -> Any:
    return typer.Option(metavar="COLUMN", help=f"The header of {meaning}.")


def _amount(meaning: str) -> Any:
    return typer.Option(metavar="X", help=meaning, show_default=False)


def prices(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, xlsx, JSON or XML export.")],
    out: flags.Out,
    area: Annotated[str | None, typer.Option(metavar="ZONE", help="The bidding zone, such as SE3.")] = None,
    timezone: flags.Timezone = None,
    slot_minutes: flags.SlotMinutes = None,
    import_fee: Annotated[float, _amount("Added to each kWh bought, before VAT.")] = 0.0,
    export_fee: Annotated[float, _amount("Taken off each kWh sold.")] = 0.0,
    vat_pct: Annotated[float, _amount("VAT on what is bought, in percent.")] = 0.0,
    export_price: Annotated[float | None, _amount("A fixed price for each kWh sold.")] = None,
    exchange_rate: Annotated[float | None, _amount("Multiplies the file's prices, before fees.")] = None,
    currency: Annotated[str | None, typer.Option(metavar="CODE", help="Where the file has several.")] = None,
    sequence: Annotated[int, typer.Option(metavar="N", help="Which of a day's auctions at ENTSO-E.")] = 1,
    time: Annotated[list[str] | None, _column("the time; twice for a date and an hour")] = None,
    column: Annotated[str | None, _column("the price")] = None,
    unit: Annotated[
        str | None,
        typer.Option("--unit", metavar="UNIT", help="If the file states none: EUR/MWh, ct/kWh, ..."),
    ] = None,
    time_marks: flags.TimeMarks = None,
    where: flags.Where = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
) -> None:
    """Turn a price export into a scenario's prices, per kWh.

    Nord Pool, ENTSO-E, Energi Data Service, OMIE, aWATTar, Tibber and Octopus files are recognised, and so
    are most tables of a time and a price.
    """
    import numpy as np
    from pydantic import ValidationError

    from airobe_coordinator.feeds.price_files import PriceChoices, read_price_file, refuse_unpriced_export
    from airobe_coordinator.feeds.settings import Fees
    from airobe_coordinator.feeds.tariff import with_fees
    from airobe_core.slots import Slots
    from airobe_core.tables.formats import Options
    from airobe_core.tables.standard import write_table

    flags.refuse_overwrite(file, out)
    try:
        fees = Fees(
            import_fee=import_fee,
            export_fee=export_fee,
            vat_pct=vat_pct,
            export_price=export_price,
            exchange_rate=exchange_rate,
        )
    except ValidationError as error:
        first = error.errors()[0]
        flag = str(first["loc"][0]).replace("_", "-")
        raise InputError(f"--{flag}: {first['msg'].removeprefix('Value error, ')}") from None
    currency = currency and currency.upper()
    options = Options(
        timezone, slot_minutes, None, unit, date_order, decimal, marks=time_marks, where=tuple(where or ())
    )
    names: list[str | None] = [*(time or []), None, None]
    day, clock = names[:2]
    if len(time or []) > 2:
        raise InputError("give --time once, or twice for a date column and a time column")
    imported = read_price_file(file, PriceChoices(area, currency, sequence, day, column, options, clock))
    if currency and imported.currency not in (None, currency):
        raise InputError(
            f"{file}: has prices in {imported.currency}, not in {currency}; "
            "leave out --currency, and convert with --exchange-rate"
        )
    if export_price is None:
        refuse_unpriced_export(imported, file, "--export-price")
    print(f"{file}:", *imported.notices, sep="\n  ", file=sys.stderr)
    table = with_fees(imported.table, fees, Slots(60, "UTC"))
    write_table(out, table)
    bought = table.columns["import_price"][~np.isnan(table.columns["import_price"])]
    money = "" if exchange_rate or not imported.currency else f" {imported.currency}"
    span = f"{bought.min():.4g} to {bought.max():.4g}{money} per kWh" if len(bought) else "nothing known"
    print(f"Wrote {out}: {len(table):,} rows; import costs {span}")


def weather(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A JSON, CSV or xlsx export.")],
    out: flags.Out,
    timezone: flags.Timezone = None,
    time: Annotated[str | None, _column("the time")] = None,
    temperature: Annotated[str | None, _column("the air temperature")] = None,
    humidity: Annotated[str | None, _column("the relative humidity")] = None,
    irradiance: Annotated[str | None, _column("the global horizontal irradiance")] = None,
    wind: Annotated[str | None, _column("the wind speed")] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(
            "--unit", metavar="UNIT", help="For a column that states none: C, F, K, W/m2, m/s. Repeatable."
        ),
    ] = None,
    time_marks: flags.TimeMarks = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
) -> None:
    """Turn a weather export into a scenario's hourly weather.

    Open-Meteo's JSON and CSV are recognised. For any other table, name the columns that are not found.
    """
    from airobe_coordinator.feeds.weather_files import WeatherChoices, read_weather_file
    from airobe_core.messages import ALL_WEATHER_COLUMNS
    from airobe_core.tables.formats import Options
    from airobe_core.tables.standard import write_table

    flags.refuse_overwrite(file, out)
    named = zip(ALL_WEATHER_COLUMNS, (temperature, humidity, irradiance, wind), strict=True)
    headers = {name: header for name, header in named if header}
    options = Options(timezone, date_order=date_order, decimal=decimal, marks=time_marks)
    imported = read_weather_file(file, WeatherChoices(time, headers, tuple(unit or ()), options))
    print(f"{file}:", *imported.notices, sep="\n  ", file=sys.stderr)
    write_table(out, imported.table)
    print(f"Wrote {out}: {len(imported.table):,} hours of {', '.join(imported.table.columns)}")
