"""The public protocol's messages. Power is in kW, energy in kWh; `battery_kw > 0` charges."""

from datetime import date
from operator import le
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from airobe_core.battery import Battery
from airobe_core.fields import Amount, Model, Name, Signed, SlotMinutes, Time
from airobe_core.stores import (
    MAX_SLOTS,
    MAX_STORES,
    BatteryBounds,
    LoadDescription,
    LoadReading,
    LoadSetpoints,
    StoreForecast,
)
from airobe_core.wishes import MAX_WISHES, Wish

MAX_PAST_DAYS = 28
MAX_SAMPLES = 500
MAX_WEATHER_ROWS = 400 * 24
MAX_WARNINGS = 10
MAX_SKEW_S = 300  # a message from further in the future comes from a wrong clock

Text = Annotated[str, Field(max_length=200)]
Counter = Annotated[int, Field(ge=0, lt=2**53)]
PerSlot = Annotated[list[Amount], Field(min_length=1, max_length=MAX_SLOTS)]
WeatherType = Literal["sunny", "partly-overcast", "overcast", "rainy"]
WEATHER_TYPES: tuple[WeatherType, ...] = get_args(WeatherType)
WEATHER_COLUMNS = ("temperature_c", "humidity_pct", "irradiance_w_m2")
WIND_COLUMN = "wind_m_s"
ALL_WEATHER_COLUMNS = (*WEATHER_COLUMNS, WIND_COLUMN)
Mode = Literal["plan", "fallback", "shadow"]


class Description(Model):
    """What a site has. The coordinator learns of a site from this message."""

    slot_minutes: SlotMinutes
    name: Text | None = Field(None, description="Shown to people; the id is in the topic.")
    pv_peak_kw: Amount | None = None
    wind_peak_kw: Amount | None = None
    curtailable: bool = False
    battery: Battery | None = None
    grid_charging: bool = Field(True, description="False: the battery takes only the site's own surplus.")
    battery_export: bool = Field(True, description="False: the battery serves only the site's own load.")
    ac_limit_kw: Amount | None = Field(None, description="Of a hybrid inverter: PV and battery together.")
    import_limit_kw: Amount | None = Field(None, description="The site's own fuse, which its agent holds.")
    export_limit_kw: Amount | None = None
    curtail_price: Amount = Field(0.0, description="Per kWh curtailed, such as a subsidy that is lost.")
    loads: list[LoadDescription] = Field([], max_length=MAX_STORES)
    simulated: bool = Field(False, description="Its load and PV are invented, and it moves nothing real.")


class Status(Model):
    """Whether an agent is connected. `offline` is also its last will."""

    state: Literal["online", "offline"]


class Reading(Model):
    """The site at this moment, for real-time balancing and as a heartbeat. Null is not known."""

    time: Time
    load_kw: Amount | None = None
    pv_kw: Amount | None = Field(None, description="Before curtailment.")
    curtailed_kw: Amount = 0.0
    battery_kw: Signed | None = None
    energy_kwh: Amount | None = None
    grid_kw: Signed | None = Field(None, description="By the site's grid meter; positive when importing.")
    wind_kw: Amount = Field(0.0, description="Before curtailment.")
    steered_kw: Amount = Field(0.0, description="Steered loads, which are no part of load_kw.")
    battery_range_kw: tuple[Signed, Signed] | None = Field(
        None, description="The lowest and highest power that the battery is known to deliver at present."
    )
    loads: dict[Name, LoadReading] = Field(default_factory=dict, max_length=MAX_STORES)
    mode: Mode = "plan"
    limits_only: bool = Field(False, description="Its load is not known: it is steered only to hold a limit.")
    wishes: list[Wish] = Field(
        default_factory=list, max_length=MAX_WISHES, description="Those that are in force."
    )
    paused: bool = Field(False, description="Its member has stopped all steering; the mode is then shadow.")
    warnings: list[Text] = Field(default_factory=list, max_length=MAX_WARNINGS)


class Sample(Model):
    """Mean powers over `seconds` from `time`, and the energy stored at the end. Null is not known."""

    time: Time
    seconds: float = Field(gt=0, le=3600)
    load_kw: Amount | None = None
    pv_kw: Amount | None = Field(None, description="Before curtailment.")
    curtailed_kw: Amount = 0.0
    battery_kw: Signed | None = None
    energy_kwh: Amount | None = None
    import_kw: Amount | None = Field(None, description="By the site's grid meter, apart from export.")
    export_kw: Amount | None = Field(None, description="By the site's grid meter, apart from import.")
    wind_kw: Amount = Field(0.0, description="Before curtailment.")
    steered_kw: Amount = Field(0.0, description="Steered loads, which are no part of load_kw.")
    unsteered_kw: Amount = Field(0.0, description="What the steered loads would have drawn with no control.")
    suspect: bool = Field(False, description="The meter seemed frozen.")


class Telemetry(Model):
    """The oldest samples that the coordinator has not confirmed yet, oldest first."""

    samples: list[Sample] = Field(min_length=1, max_length=MAX_SAMPLES)
    follows: Time | None = Field(
        None, description="The last confirmed sample before these, if the agent could send it again."
    )


class Receipt(Model):
    """The coordinator has the site's samples from `first` to `last`, both included, on its disk."""

    first: Time
    last: Time
    resend_after: Time | None = Field(
        None, description="It lacks samples that were confirmed before: send all after this time again."
    )


class Band(Model):
    """The 0.1, 0.5 and 0.9 quantiles of each slot's mean power."""

    low: PerSlot
    mid: PerSlot
    high: PerSlot

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not len(self.low) == len(self.mid) == len(self.high):
            raise ValueError("low, mid and high must have the same length")
        if not (all(map(le, self.low, self.mid)) and all(map(le, self.mid, self.high))):
            raise ValueError("low <= mid <= high must hold in every slot")
        return self


PerHour = Annotated[list[Amount], Field(max_length=25)]


class PastDay(Model):
    """How the midnight forecast of a day that has ended did, and how wide its bands were in each hour.

    Generation is PV and wind. `below` and `above` reach from the median to the 0.1 and the 0.9 quantile.
    """

    start: Time
    error_kw: list[Signed | None] = Field(
        max_length=100, description="For each slot: load less generation, less the same of the medians."
    )
    median_kw: list[Signed] = Field([], max_length=25, description="For each hour: load less generation.")
    load_below_kw: PerHour
    load_above_kw: PerHour
    generation_below_kw: PerHour = []
    generation_above_kw: PerHour = []


class Forecast(Model):
    """Load, PV and wind from the slot at `start` onward, made from what was measured before it."""

    time: Time
    start: Time
    slot_minutes: SlotMinutes
    load_kw: Band
    pv_kw: Band | None = None
    wind_kw: Band | None = None
    guessed: bool = Field(False, description="Less than a day has been measured, so this is only a guess.")
    past_days: list[PastDay] = Field(
        [], max_length=MAX_PAST_DAYS, description="Oldest first. Sent after a start, until a receipt follows."
    )
    stores: list[StoreForecast] = Field(default_factory=list, max_length=MAX_STORES)
    battery: BatteryBounds | None = None

    @model_validator(mode="after")
    def _same_length(self) -> Self:
        if any(band and len(band.mid) != len(self.load_kw.mid) for band in (self.pv_kw, self.wind_kw)):
            raise ValueError("load_kw, pv_kw and wind_kw must have the same length")
        return self


class Setpoints(Model):
    """A site's whole plan. It replaces any plan with an earlier `time` and must not outlive `expires`."""

    time: Time
    sequence: Counter = Field(description="Orders plans of the same time, and is quoted in the ack.")
    start: Time
    slot_minutes: SlotMinutes
    expires: Time
    battery_kw: list[Signed] = Field(min_length=1, max_length=MAX_SLOTS)
    pv_limit_kw: list[Amount | None] = Field(
        default_factory=list, max_length=MAX_SLOTS, description="Null or absent: none."
    )
    grid_band_kw: list[tuple[Signed, Signed] | None] = Field(
        default_factory=list,
        max_length=MAX_SLOTS,
        description="The battery departs from its power to keep the meter in here.",
    )
    loads: dict[Name, LoadSetpoints] = Field(default_factory=dict, max_length=MAX_STORES)
    holds_limit: bool = Field(False, description="Follow this plan even if the site's load is not known.")


class Ack(Model):
    """The agent's answer to setpoints."""

    time: Time
    sequence: Counter
    accepted: bool
    reason: Text | None = None


class WeatherDay(Model):
    day: date = Field(description="In the community's time zone.")
    expected: WeatherType | None = Field(None, description="Judged before the day began.")
    observed: WeatherType | None = Field(None, description="Judged after it ended.")


WeatherValues = Annotated[list[Signed | None], Field(max_length=MAX_WEATHER_ROWS)]


class Weather(Model):
    """Hourly means from `start`: the last days as observed, and forecasts as far as they reach."""

    time: Time
    start: Time
    temperature_c: WeatherValues = []
    humidity_pct: WeatherValues = []
    irradiance_w_m2: WeatherValues = []
    wind_m_s: WeatherValues = []
    temperature_c_forecast: WeatherValues = []
    humidity_pct_forecast: WeatherValues = []
    irradiance_w_m2_forecast: WeatherValues = []
    wind_m_s_forecast: WeatherValues = []
    days: list[WeatherDay] = Field([], max_length=MAX_WEATHER_ROWS // 24 + 1)


class WeatherHistory(Weather):
    """The same over up to 400 days, for training. It is sent seldom."""


class CoordinatorStatus(Model):
    """The coordinator's heartbeat. `offline` is also its last will."""

    state: Literal["online", "offline"]
    instance: Text
    started: Time
    time: Time
    standby: bool = Field(False, description="It gives way to any coordinator that is not a standby.")


class Clock(Model):
    """A testbed's simulated time. It runs on at `speed` times real time; at 0 it waits for the next one."""

    time: Time
    speed: Amount


Message = (
    Description
    | Status
    | Reading
    | Telemetry
    | Receipt
    | Forecast
    | Setpoints
    | Ack
    | Wish
    | Weather
    | WeatherHistory
    | CoordinatorStatus
    | Clock
)
