"""Synthetic replies in the shapes of the price and weather services."""

import json
from datetime import UTC, datetime

from airobe_core.slots import to_iso


def nord_pool(start_s, prices_by_area, step_s=900, currency="EUR"):
    rows = zip(*prices_by_area.values(), strict=True)
    entries = [
        {
            "deliveryStart": to_iso(start_s + index * step_s),
            "deliveryEnd": to_iso(start_s + (index + 1) * step_s),
            "entryPerArea": dict(zip(prices_by_area, row, strict=True)),
        }
        for index, row in enumerate(rows)
    ]
    return json.dumps({"market": "DayAhead", "multiAreaEntries": entries, "currency": currency})


def a44_series(start_s, prices, step_s=900, sequence=None, curve="A03", contract="A01"):
    """With curve A03, a point that repeats the one before is left out. None is always left out."""
    points = "".join(
        f"<Point><position>{index + 1}</position><price.amount>{price}</price.amount></Point>"
        for index, price in enumerate(prices)
        if price is not None and not (curve == "A03" and index and price == prices[index - 1])
    )
    tag = "classificationSequence_AttributeInstanceComponent.position"
    start, end = (to_iso(time_s)[:16] + "Z" for time_s in (start_s, start_s + len(prices) * step_s))
    return (
        "<TimeSeries><in_Domain.mRID>10Y1001A1001A82H</in_Domain.mRID>"
        f"<contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type>"
        "<currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"{f'<{tag}>{sequence}</{tag}>' if sequence else ''}<curveType>{curve}</curveType>"
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT{step_s // 60}M</resolution>{points}</Period></TimeSeries>"
    )


def a44(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?><Publication_MarketDocument xmlns="urn:example:7:3">'
        f"<type>A44</type>{''.join(series)}</Publication_MarketDocument>"
    )


def acknowledgement(text):
    return (
        '<Acknowledgement_MarketDocument xmlns="urn:example:7:0">'
        f"<Reason><code>999</code><text>{text}</text></Reason></Acknowledgement_MarketDocument>"
    )


def energi_data_service(start_s, prices_eur, area="DK1"):
    records = [
        {
            "TimeUTC": f"{datetime.fromtimestamp(start_s + 900 * index, UTC):%Y-%m-%dT%H:%M:%S}",
            "PriceArea": area,
            "DayAheadPriceEUR": price,
            "DayAheadPriceDKK": price * 7.5,
        }
        for index, price in enumerate(prices_eur)
    ]
    return json.dumps({"total": len(records), "dataset": "DayAheadPrices", "records": records[::-1]})


def open_meteo(times, offset_s=0, **columns):
    units = {name: {"t": "°C", "r": "%", "s": "W/m²", "w": "m/s"}[name[0]] for name in columns}
    return json.dumps(
        {"utc_offset_seconds": offset_s, "hourly_units": units, "hourly": {"time": times, **columns}}
    )
