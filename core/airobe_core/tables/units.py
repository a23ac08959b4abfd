"""Units as headers spell them, and their conversion to kW, kWh, price per kWh, °C, %, W/m² and m/s."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from airobe_core.errors import InputError


@dataclass(frozen=True)
class Unit:
    name: str
    scale: float = 1.0
    offset: float = 0.0  # added after scaling
    per_interval: bool = False  # an energy, to be divided by its interval's hours
    currency: str | None = None


@dataclass(frozen=True)
class Quantity:
    spelling: re.Pattern[str]
    unit_of: Callable[[re.Match[str]], Unit]
    example: str
    lowest: float
    highest: float

    def split(self, text: str) -> tuple[str, Unit | None]:
        """The text without its unit, and the unit. The last one counts: "PV W roof (kWh)" is in kWh."""
        text = unicodedata.normalize("NFKC", text).lower()
        found = list(self.spelling.finditer(text))
        if not found:
            return text, None
        return text[: found[-1].start()] + " " + text[found[-1].end() :], self.unit_of(found[-1])

    def known_unit(self, text: str) -> Unit:
        rest, unit = self.split(text)
        if unit is None or re.search(r"\w", rest):
            raise InputError(f"{text!r} is not a unit that is known here; give --unit as {self.example}")
        return unit


_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3}
_SIGNS = {
    "€": "EUR",
    "euro": "EUR",
    "£": "GBP",
    "p": "GBP",
    "pence": "GBP",
    "gr": "PLN",
    "zł": "PLN",
    "kč": "CZK",
}
_CODES = "eur|usd|gbp|sek|nok|dkk|chf|pln|czk|huf|ron|bgn|aud|nzd|cad|jpy"
_CENT_WORDS = r"(?:euro)?(?:cents?|centimes?|c[eé]ntimos?|centesimi)|snt|sentti[aä]?|[öø]re|pence|rappen"
_CENTS = f"{_CENT_WORDS}|cts?|c|¢|ore|p|rp|gr"
_KILOWATT = r"(?:kilo|mega)?watts?(?P<hours>[ _-]?(?:hours?|stunden?|uur|heures?))?"


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])")


# Cents may stand apart from the rest of the unit: "c€/kWh", "øre inkl. moms pr. kWh".
_SAYS_CENTS = re.compile(
    "(?<!per )" + _word(_CENT_WORDS).pattern + r"|¢|\b(?:ct?s? ?(?:€|eur)|rp\.)|€[ -]?ct?\b"
)


def _power(found: re.Match[str]) -> Unit:
    prefix, hours = found[0][0].strip("w"), bool(found["hours"]) or found[0].endswith(("h", "hs"))
    hours &= not found[0].endswith("/h")
    name = prefix.replace("m", "M") + ("Wh" if hours else "W")
    return Unit(name, _PREFIXES[prefix], per_interval=hours)


def _price(found: re.Match[str]) -> Unit:
    money, cents = found["money"] or "", found["cents"] or found["bare"] or ""
    prefix = "k" if found["prefix"] is None else found["prefix"]
    currency = _SIGNS.get(money or cents) or (money.upper() if re.fullmatch(_CODES, money) else None)
    if prefix == "k" and not cents and (apart := _SAYS_CENTS.search(found.string)):
        cents = apart[0]
    if re.search("€|^eur", cents):
        currency = "EUR"
    name = f"{currency or ''} {'cents' if cents else ''} per {prefix.replace('m', 'M')}Wh"
    return Unit(" ".join(name.split()), (0.01 if cents else 1) / _PREFIXES[prefix], currency=currency)


def _temperature(found: re.Match[str]) -> Unit:
    scales = {"c": Unit("°C"), "f": Unit("°F", 5 / 9, -160 / 9), "k": Unit("K", 1, -273.15)}
    return scales[found["scale"][0]]


def _irradiance(found: re.Match[str]) -> Unit:
    scale = 1000.0 if found["kilo"] else 1.0
    name = f"{found['kilo']}W{found['hours']}/m²"
    return Unit(name, scale, per_interval=bool(found["hours"]))


def _speed(found: re.Match[str]) -> Unit:
    if found["metres"]:
        return Unit("m/s")
    return (
        Unit("km/h", 1 / 3.6)
        if found["km"]
        else Unit("mph", 0.44704)
        if found["mph"]
        else Unit("kn", 0.514444)
    )


POWER = Quantity(
    re.compile(_word(f"(?:k[ _]?|m)?w(?:h/h|h)?|kwhs|{_KILOWATT}").pattern + r"|(?<=\w)kwh?$"),
    _power,
    "kW, W, kWh or Wh",
    -1e6,
    1e6,
)
PRICE = Quantity(
    _word(
        rf"(?:c ?(?=€|eur))?(?:(?P<money>{_CODES}|euro|kr|zł|kč|[€$£])[ _]?)?(?:(?P<cents>{_CENTS})\.?)?"
        r"[ _]{0,3}(?:/|per|pr\.?|pro)?[ _]{0,3}(?P<prefix>[km]?)[ _]?wh[er]?"
        r"|(?P<bare>cents?|ct|[öø]re|pence)"
    ),
    _price,
    "EUR/MWh, EUR/kWh or ct/kWh",
    -1e6,
    1e6,
)
TEMPERATURE = Quantity(
    _word(r"(?:°|deg)? ?(?P<scale>celsius|fahrenheit|kelvin|[cfk])"), _temperature, "C, F or K", -90, 70
)
HUMIDITY = Quantity(re.compile(r"%|pct|percent"), lambda _: Unit("%"), "%", 0, 120)
IRRADIANCE = Quantity(
    _word(r"(?P<kilo>k?)w(?P<hours>h?)[ _/]{0,3}(?:per)?[ _]?m\^?-?2"), _irradiance, "W/m2", -50, 2500
)
SPEED = Quantity(
    _word(r"(?P<metres>m[ _/]?s|mps)|(?P<km>km[ _/]?h|kph)|(?P<mph>mp/?h)|kn|kts?|knots"),
    _speed,
    "m/s, km/h, mph or kn",
    0,
    120,
)


def names_currency(header: str) -> bool:
    """Whether a header's unit is a price in some currency."""
    unit = PRICE.split(header)[1]
    return bool(unit and unit.currency)
