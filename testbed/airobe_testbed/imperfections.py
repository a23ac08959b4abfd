"""How a site's simulated devices fall short. They need a run in steps."""

from typing import Self

from pydantic import Field

from airobe_core.fields import Model


class Imperfections(Model):
    """`[devices]` and `[sites.devices]` of a scenario, and `[faults.devices]`. The defaults are ideal."""

    meter_delay_seconds: float = Field(0.0, ge=0, le=300)
    meter_period_seconds: float = Field(0.0, ge=0, le=300, description="It reports only this often.")
    meter_noise_kw: float = Field(0.0, ge=0, le=100, description="A standard deviation.")
    meter_on_change: bool = Field(False, description="It speaks only when its value has moved by 50 W.")
    meter_dead: bool = False
    meter_flipped: bool = False
    battery_delay_seconds: float = Field(0.0, ge=0, le=300)
    taper_from_pct: float = Field(100.0, ge=1, le=100, description="Above it, charging fades towards full.")
    derated_pct: float = Field(100.0, ge=0, le=100, description="Of its rated power, that it delivers.")
    standby_kw: float = Field(0.0, ge=0, le=100, description="Lost from the store, and shown by no meter.")
    whole_percents: bool = False
    soc_jump_pct: float = Field(
        0.0, ge=0, le=100, description="The reported level's error, new every 6 hours."
    )
    calibrating: bool = Field(False, description="It charges to full, whatever it is told.")
    reports_curtailed: bool = True
    runs_itself: bool = Field(
        False, description="Without a command it does self-consumption, and else rests."
    )
    revert_timer: bool = Field(True, description="A command that is not renewed ends.")

    def with_changes(self, other: "Imperfections | None") -> Self:
        """With the keys that the other one names."""
        return self.model_copy(update=other.model_dump(exclude_unset=True)) if other else self


# Of what users of evcc, Predbat and EMHASS report, what an ordinary hybrid behind a P1 meter has at all
# times.
TYPICAL = Imperfections(
    meter_delay_seconds=5,
    meter_period_seconds=10,
    meter_noise_kw=0.02,
    battery_delay_seconds=5,
    taper_from_pct=92,
    standby_kw=0.01,
    whole_percents=True,
    soc_jump_pct=1.5,
    reports_curtailed=False,
    runs_itself=True,
)
