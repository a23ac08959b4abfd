"""The `[prices]` and `[weather]` tables of the coordinator's configuration. `source` chooses the kind."""

from collections.abc import Iterator
from datetime import date, time
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from airobe_coordinator.feeds.areas import eic_code
from airobe_core.fields import WEEKDAYS, Day, LocalPath, Model, Secret, Signed, TimeOfDay, Weekday

LOOPBACK_HOSTS = ("127.0.0.1", "::1", "localhost")


def _check_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or " " in url:
        raise ValueError("write it as https://HOST/PATH")
    if parts.username is not None or parts.query or parts.fragment:
        raise ValueError("keep passwords, tokens and other parameters out of the URL")
    return url.rstrip("/")


def _check_private(*urls: str) -> None:
    for parts in map(urlsplit, urls):
        if parts.scheme != "https" and parts.hostname not in LOOPBACK_HOSTS:
            raise ValueError("the token would cross the network in the clear; use an https:// URL")


def _check_topic(topic: str) -> str:
    if not topic.isprintable() or "+" in topic or "#" in topic:
        raise ValueError("name one topic, without the wildcards + and #")
    return topic


Url = Annotated[str, AfterValidator(_check_url)]
Topic = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_check_topic)]
Area = Annotated[str, Field(min_length=1, max_length=64)]


class TariffPeriod(Model):
    """Local times from `start` up to `end`, on these days and months. It may wrap around midnight."""

    start: TimeOfDay = time()
    end: TimeOfDay = time()
    days: list[Weekday] = Field(list(WEEKDAYS), min_length=1)
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field(list(range(1, 13)), min_length=1)


class PricePeriod(TariffPeriod):
    import_price: Signed
    export_price: Signed | None = None


class FeePeriod(TariffPeriod):
    import_fee: Signed


def _check_holiday(day: date | str) -> date | str:
    if isinstance(day, str):
        try:
            return date.fromisoformat(day) if len(day) > 5 else f"{date.fromisoformat(f'2024-{day}'):%m-%d}"
        except ValueError:
            raise ValueError('write a date such as 2027-03-29, or "12-25" for every year') from None
    return day


class PriceChange(Model):
    """Keys of `[prices]` that apply from a local day on. What is left out stays as it was."""

    start: Day
    import_price: Signed | None = None
    periods: list[PricePeriod] | None = Field(None, max_length=100)
    import_fee: Signed | None = None
    export_fee: Signed | None = None
    vat_pct: float | None = Field(None, ge=0, le=100)
    export_price: Signed | None = None
    exchange_rate: float | None = Field(None, gt=0, le=1e6)
    fee_periods: list[FeePeriod] | None = Field(None, max_length=100)


class Fees(Model):
    """What lies between a source's price and the community's, per kWh in the community's currency."""

    import_fee: Signed = 0.0
    export_fee: Signed = 0.0
    vat_pct: float = Field(0.0, ge=0, le=100)
    export_price: Signed | None = None
    exchange_rate: float | None = Field(None, gt=0, le=1e6)
    fee_periods: list[FeePeriod] = Field([], max_length=100)
    holidays: list[Annotated[date | str, AfterValidator(_check_holiday)]] = Field([], max_length=1000)
    changes: list[PriceChange] = Field([], max_length=100)

    @model_validator(mode="after")
    def _changes_fit(self) -> Self:
        for change in self.changes:
            if alien := sorted(change.model_fields_set - {"start", *type(self).model_fields}):
                raise ValueError(
                    f"the change of {change.start} sets {alien[0]}, which only a time-of-use tariff has"
                )
            if change.exchange_rate and not self.exchange_rate:
                raise ValueError(
                    f"the change of {change.start} sets exchange_rate; give the first one in [prices]"
                )
            self._is_percent(change.vat_pct or 0)
        return self

    def through_time(self) -> Iterator[tuple[date | None, Self]]:
        """These settings, and then each day on which they change with what holds from it."""
        settings = self
        yield None, settings
        for change in sorted(self.changes, key=lambda change: change.start):
            keys = change.model_fields_set - {"start"}
            settings = settings.model_copy(update={key: getattr(change, key) for key in keys})
            yield change.start, settings

    @field_validator("vat_pct")
    @classmethod
    def _is_percent(cls, vat_pct: float) -> float:
        if 0 < vat_pct < 1:
            raise ValueError(f"VAT is in percent: write {100 * vat_pct:g}, not {vat_pct:g}")
        return vat_pct

    def source_currency(self, currency: str) -> str:
        return "EUR" if self.exchange_rate else currency.upper()


class NordPoolPrices(Fees):
    source: Literal["nordpool"] = "nordpool"
    area: Area
    url: Url = "https://dataportal-api.nordpoolgroup.com/api"


class EntsoePrices(Fees):
    source: Literal["entsoe"] = "entsoe"
    area: Annotated[Area, AfterValidator(eic_code)]
    token: Secret
    url: Url = "https://web-api.tp.entsoe.eu/api"

    @model_validator(mode="after")
    def _token_stays_private(self) -> Self:
        _check_private(self.url)
        return self


class EnergiDataServicePrices(Fees):
    source: Literal["energidataservice"] = "energidataservice"
    area: Area
    url: Url = "https://api.energidataservice.dk"


class TimeOfUsePrices(Fees):
    """`import_price` holds outside the periods; of periods that overlap, the last one wins."""

    source: Literal["time-of-use"] = "time-of-use"
    import_price: Signed
    periods: list[PricePeriod] = Field([], max_length=100)


class FilePrices(Fees):
    source: Literal["file"] = "file"
    path: LocalPath
    area: Area | None = None


class TopicPrices(Fees):
    source: Literal["mqtt"] = "mqtt"
    topic: Topic | None = None
    area: Area | None = None


_OPEN_METEO = "https://{}.open-meteo.com/v1/forecast"


class OpenMeteoWeather(Model):
    """`[weather]` from Open-Meteo."""

    source: Literal["open-meteo"] = "open-meteo"
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    history_days: int = Field(365, ge=0, le=400)
    wind_height_m: Literal[10, 80, 100, 120, 180] = 100
    token: Secret | None = None
    url: Url = _OPEN_METEO.format("api")
    history_url: Url = _OPEN_METEO.format("previous-runs-api")

    @model_validator(mode="before")
    @classmethod
    def _addresses(cls, keys: Any) -> Any:
        """A subscriber's key works only on the `customer-` hosts; the free ones answer it with a redirect."""
        if not isinstance(keys, dict):
            return keys
        found = dict(keys)
        for key, host in (("url", "api"), ("history_url", "previous-runs-api")):
            free, paid = _OPEN_METEO.format(host), _OPEN_METEO.format(f"customer-{host}")
            found.setdefault(key, free)
            if found[key] == free and keys.get("token"):
                found[key] = paid
        # Whoever names a server of their own does not expect their position to reach the public one.
        if found["url"] not in map(_OPEN_METEO.format, ("api", "customer-api")):
            found["history_url"] = keys.get("history_url", found["url"])
        return found

    @model_validator(mode="after")
    def _token_stays_private(self) -> Self:
        if self.token:
            _check_private(self.url, self.history_url)
        return self


class FileWeather(Model):
    source: Literal["file"] = "file"
    path: LocalPath


class TopicWeather(Model):
    source: Literal["mqtt"] = "mqtt"
    topic: Topic | None = None


MarketPrices = NordPoolPrices | EntsoePrices | EnergiDataServicePrices
PriceSettings = Annotated[
    MarketPrices | TimeOfUsePrices | FilePrices | TopicPrices, Field(discriminator="source")
]
WeatherSettings = Annotated[OpenMeteoWeather | FileWeather | TopicWeather, Field(discriminator="source")]
