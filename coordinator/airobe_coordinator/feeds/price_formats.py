"""What each publisher's prices look like, as CSV or as the records of a reply."""

from dataclasses import dataclass, replace

from airobe_core.tables.formats import ANY_TIME, Column, Format, Marks, exactly
from airobe_core.tables.standard import PRICES
from airobe_core.tables.units import PRICE

AREA = r"(price|delivery|bidding|market)?(area|zone)(code|name)?|bzn|region|elomrade|prisomrade"
UNIT = r"(price)?unit"
_TIME = rf"{ANY_TIME}|hour|(delivery|valid)(start|from)|startsat|starttimestamp|mtu"
_WORDS = "price|pris|preis|prijs|prix|hinta|precio|prezzo|cena"
_PRICE = (
    rf"(?!.*(area|zone|level|omrade))(?!{UNIT}$)"
    r"(.*(WORDS).*|(spot|value|rate|tariff).*|.*(eur|sek|nok|dkk|ct|cents?|[oø]re)(per)?[km]wh)"
).replace("WORDS", _WORDS)

BY_UNIT = r".*[km]wh.*"  # counts only where the unit has a currency, which a `key` may have lost


@dataclass(frozen=True)
class Publisher:
    name: str
    time: str
    prices: tuple[str, ...]  # patterns of headers, the one before taxes first
    unit: str | None = None
    timezone: str | None = None
    day_first: bool = False
    clock: str | None = None
    marks: Marks | None = "start"

    def format(self, price: str | None = None) -> Format:
        header = "|".join(f"(?:{pattern})" for pattern in self.prices) if price is None else exactly(price)
        return Format(
            self.name,
            (Column("price", header, PRICE, self.unit),),
            self.time,
            self.clock,
            self.marks,
            timezone=self.timezone,
            date_order="dmy" if self.day_first else None,
            unit_column=UNIT,
            series=AREA,
        )


OURS = replace(PRICES, columns=(PRICES.columns[0], replace(PRICES.columns[1], required=False)), series=AREA)
PUBLISHERS = (
    Publisher("Nord Pool", "deliverystart", ("entryperarea",), "/MWh"),
    Publisher("ENTSO-E A44", "start", ("priceamount",)),
    Publisher("ENTSO-E", "mtu", ("dayaheadprice.*",), day_first=True),
    Publisher("Energi Data Service", "(hour|time)utc", ("(spot|dayahead)price(dkk|eur)",), "/MWh", "UTC"),
    Publisher(
        "Energi Data Service",
        "(hour|time)dk",
        ("(spot|dayahead)price(dkk|eur)",),
        "/MWh",
        "Europe/Copenhagen",
    ),
    Publisher("aWATTar", "starttimestamp", ("marketprice",)),
    Publisher("Tibber", "startsat", ("energy", "total"), "/kWh"),
    Publisher("Octopus", "validfrom", ("valueexcvat", "valueincvat"), "p/kWh"),
    Publisher("AEMO", "settlementdate", ("rrp",), "AUD/MWh", "Etc/GMT-10", marks="end"),
)
REMARKS = {
    "total": "Tibber's total includes taxes, which export does not earn; set --export-price",
    "valueexcvat": "Octopus prices are read before VAT; add it with --vat-pct",
}


def plain_table(time: str | None, price: str | None, area: str | None) -> Publisher:
    """Any other table. A column named for the area counts as a price."""
    prices = _PRICE if area is None else f"{_PRICE}|{exactly(area)}"
    return Publisher(
        "price table", _TIME if time is None else exactly(time), named(price) if price else (prices, BY_UNIT)
    )


def named(price: str) -> tuple[str, ...]:
    """The patterns for a header that the user named, in whole or up to its unit."""
    return exactly(price), f"{exactly(price)}(eur)?[km]wh.+"
