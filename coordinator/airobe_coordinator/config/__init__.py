"""The coordinator's configuration."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from airobe_coordinator.config.alerts import AlertSettings
from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.config.sites import FeederSettings, SiteRatings, SiteSettings, check_network
from airobe_coordinator.feeds.settings import PriceSettings, WeatherSettings
from airobe_coordinator.influx.settings import InfluxSettings
from airobe_coordinator.planning.problem import SolverName
from airobe_core.fields import LARGEST, Amount, Day, LocalPath, Model, Name, SlotMinutes, Timezone
from airobe_core.link import BrokerSettings
from airobe_core.own_code import OwnName, check_installed
from airobe_core.slots import Slots
from airobe_core.terms import Grid, Market

Strategy = Literal["idle", "self-consumption", "day-ahead", "adaptive"]
BUDGET_KEYS = ("gamma_pv", "theta_pv", "gamma_load", "theta_load")
STATE_FILE = "coordinator.sqlite"  # within state_dir


class ControlSettings(Model):
    """The `[control]` table: the strategy, its risk and its timing."""

    strategy: Strategy = "adaptive"
    controller: OwnName | None = None
    solver: SolverName = "cbc"
    risk: float | None = Field(None, ge=0.01, le=0.5)
    gamma_pv: Amount | None = None
    theta_pv: Amount | None = None
    gamma_load: Amount | None = None
    theta_load: Amount | None = None
    forecast_deadline_seconds: float = Field(20, ge=0, le=600)
    balance_seconds: float = Field(5, ge=1, le=3600)
    reading_max_age_seconds: float = Field(60, ge=1, le=3600)
    plan_life_minutes: int = Field(120, ge=60, le=1440)
    max_site_kw: float = Field(1000, gt=0, le=LARGEST)

    @model_validator(mode="after")
    def _risk_or_budgets(self) -> Self:
        if self.risk is not None and self.fixed_budgets:
            raise ValueError("choose a risk or fixed budgets, not both")
        if self.controller and self.strategy != "adaptive":
            raise ValueError(
                "a controller of your own takes the adaptive strategy's place; leave strategy out"
            )
        return self

    @property
    def fixed_budgets(self) -> dict[str, float]:
        return {key: value for key in BUDGET_KEYS if (value := getattr(self, key)) is not None}

    @property
    def asked_risk(self) -> float | None:
        """None under fixed budgets."""
        return None if self.fixed_budgets else self.risk or 0.1

    @property
    def name(self) -> str:
        """What results call it."""
        return self.controller or self.strategy

    @property
    def plans(self) -> bool:
        return self.strategy in ("day-ahead", "adaptive")


class GridChange(Model):
    """Fees that apply from a local day on. What is left out stays as it was."""

    start: Day
    sharing_fee: Amount | None = None
    peak_price_per_kw: Amount | None = None
    peak_free_kw: Amount | None = None
    peak_hours: int | None = Field(None, ge=1, le=100)


class CommunitySettings(Model):
    """What the control logic needs, in the field and in a simulation alike."""

    community: Name
    timezone: Timezone
    slot_minutes: SlotMinutes = 15
    currency: Name = "EUR"
    control: ControlSettings = ControlSettings()
    grid: Grid = Grid()
    grid_changes: list[GridChange] = Field([], max_length=100)
    market: Market | None = None
    feeders: list[FeederSettings] = Field([], max_length=1000)
    site_defaults: SiteRatings = SiteRatings()
    sites: list[SiteSettings] = Field([], max_length=20_000)
    # A site's exchange is believed up to so many times its limits. None: a simulated fuse never blows.
    overload_factor: float | None = Field(None, ge=1, le=100)

    @model_validator(mode="after")
    def _network_is_a_tree(self) -> Self:
        check_network(self.feeders, self.sites, self.site_defaults)
        return self

    @property
    def slots(self) -> Slots:
        return Slots(self.slot_minutes, self.timezone)

    @property
    def grid_changes_s(self) -> list[int]:
        """The times at which the grid's fees change, in order."""
        return sorted({self.slots.midnight(change.start) for change in self.grid_changes})

    def ratings_by_site(self) -> dict[str, SiteRatings]:
        """Of the listed sites, with the defaults filled in. Any other site has `site_defaults`."""
        return {site.id: site.over(self.site_defaults) for site in self.sites}

    def grid_at(self, time_s: float) -> Grid:
        """The grid's terms with the changes up to that time."""
        grid = self.grid
        for change in sorted(self.grid_changes, key=lambda change: change.start):
            if self.slots.midnight(change.start) <= time_s:
                grid = grid.model_copy(update=change.model_dump(exclude={"start"}, exclude_none=True))
        return grid


class CoordinatorConfig(CommunitySettings):
    """A coordinator's whole configuration file."""

    state_dir: LocalPath = Field(Path("state"), validate_default=True)
    revoked_file: LocalPath = Field(Path("revoked.json"), validate_default=True)
    # A gG fuse carries 1.25 times its rating for an hour (IEC 60269).
    overload_factor: float | None = Field(1.25, ge=1, le=100)
    broker: BrokerSettings = BrokerSettings()
    prices: PriceSettings
    weather: WeatherSettings | None = None
    influx: InfluxSettings | None = None
    dashboard: DashboardSettings | None = None
    alerts: AlertSettings | None = None

    @model_validator(mode="after")
    def _controller_is_installed(self) -> Self:
        check_installed("controller", self.control.controller)
        return self
