"""An agent's configuration."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from airobe_agent.devices.settings import DeviceSettings
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_core.battery import ChargedBattery
from airobe_core.fields import Amount, LocalPath, Model, Name, SlotMinutes, Timezone
from airobe_core.link import BrokerSettings
from airobe_core.messages import Description, Text
from airobe_core.slots import Slots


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
        )


class AgentConfig(SiteSettings):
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

    @model_validator(mode="after")
    def _devices_log_in_apart(self) -> Self:
        self.devices.check_logins(self.broker)
        return self
