"""An agent's configuration."""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from airobe_agent.devices.interface import SiteRatings
from airobe_agent.devices.settings import DeviceSettings, check_login
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.loads.kinds import AnyLoadSettings
from airobe_core.battery import ChargedBattery
from airobe_core.fields import Amount, LocalPath, Model, Name, SlotMinutes, Timezone
from airobe_core.link import BrokerSettings
from airobe_core.messages import Description, Text
from airobe_core.own_code import check_installed
from airobe_core.slots import Slots
from airobe_core.stores import MAX_STORES


class SiteSettings(Model):
    """What the control logic needs, in the field and in a simulation alike."""

    name: Text | None = None
    timezone: Timezone
    slot_minutes: SlotMinutes = 15
    pv_peak_kw: Amount | None = None
    wind_peak_kw: Amount | None = None
    curtailable: bool = False
    battery: ChargedBattery | None = None
    runs_itself: bool = True
    grid_charging: bool = True
    battery_export: bool = True
    ac_limit_kw: Amount | None = None
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None
    curtail_price: Amount = 0.0
    dimmed_kw: Amount = 4.2  # for the battery and the steered loads together; Germany's section 14a EnWG
    loads: dict[Name, AnyLoadSettings] = Field({}, max_length=MAX_STORES // 2)
    shadow: bool = False
    reading_seconds: float = Field(5, ge=1, le=3600)
    telemetry_seconds: int = Field(60, ge=1, le=3600)
    forecast: ForecastSettings = ForecastSettings()

    @field_validator("pv_peak_kw", "wind_peak_kw")
    @classmethod
    def _zero_is_none(cls, peak_kw: float | None) -> float | None:
        return peak_kw or None

    @model_validator(mode="after")
    def _intervals_nest(self) -> Self:
        if self.slots.seconds % self.telemetry_seconds:
            raise ValueError("telemetry_seconds must divide a slot; use 10, 60 or 300")
        if self.reading_seconds > self.telemetry_seconds:
            raise ValueError("reading_seconds is above telemetry_seconds; lower it")
        return self

    @property
    def slots(self) -> Slots:
        return Slots(self.slot_minutes, self.timezone)

    @property
    def description(self) -> Description:
        return Description(
            slot_minutes=self.slot_minutes,
            name=self.name,
            pv_peak_kw=self.pv_peak_kw,
            wind_peak_kw=self.wind_peak_kw,
            curtailable=self.curtailable,
            battery=self.battery.rating() if self.battery else None,
            grid_charging=self.grid_charging,
            battery_export=self.battery_export,
            ac_limit_kw=self.ac_limit_kw,
            import_limit_kw=self.import_limit_kw,
            export_limit_kw=self.export_limit_kw,
            curtail_price=self.curtail_price,
            loads=[load.describe(load_id) for load_id, load in self.loads.items()],
        )


class AgentConfig(SiteSettings):
    """An agent's whole configuration file."""

    community: Name
    site: Name
    state_dir: LocalPath = Field(Path("state"), validate_default=True)
    history: LocalPath | None = None
    home_assistant: bool = False
    clock: Literal["wall", "testbed"] = "wall"
    broker: BrokerSettings = BrokerSettings()
    devices: DeviceSettings = DeviceSettings()

    @property
    def description(self) -> Description:
        return super().description.model_copy(update={"simulated": self.devices.simulated is not None})

    @property
    def ratings(self) -> SiteRatings:
        return SiteRatings(
            self.site,
            self.timezone,
            self.battery,
            self.pv_peak_kw,
            self.curtailable,
            self.shadow,
            self.wind_peak_kw,
        )

    @model_validator(mode="after")
    def _forecaster_is_installed(self) -> Self:
        check_installed("forecaster", self.forecast.forecaster)
        if self.forecast.forecaster and not find_spec("pandas"):
            raise ValueError("forecast.forecaster is given DataFrames; run pip install pandas")
        return self

    @model_validator(mode="after")
    def _devices_log_in_apart(self) -> Self:
        self.devices.check_logins(self.broker)
        for load_id, load in self.loads.items():
            if self.devices.simulated:
                raise ValueError(f"loads.{load_id}: a simulated site has no loads; try them in a scenario")
            if load.device is None:
                raise ValueError(f"loads.{load_id}: has no device; add [loads.{load_id}.device]")
            check_login(f"loads.{load_id}.device", load.device, self.broker)
        return self

    @model_validator(mode="after")
    def _devices_fit_the_site(self) -> Self:
        for name, device in self.devices.real.items():
            if device.driver in ("ocpp", "evcc-loadpoint"):
                raise ValueError(f"devices.{name} is a charger; move it to [loads.{name}.device]")
        parts_kwh = sum(
            device.battery.capacity_kwh for device in self.devices.real.values() if device.battery
        )
        if parts_kwh and not math.isclose(
            parts_kwh, self.battery.capacity_kwh if self.battery else 0, rel_tol=0.01
        ):
            raise ValueError(f"[battery] is all batteries together; set its capacity_kwh to {parts_kwh:g}")
        return self
