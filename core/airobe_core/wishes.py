"""A member's wish: what they want of their own site, before any plan. The site's agent keeps and enforces
it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from airobe_core.fields import Amount, Model, Name, Time

WishKind = Literal["pause", "hold", "charge", "reserve", "ready", "boost", "away"]
MAX_WISHES = 24  # at one site


class Wish(Model):
    """It replaces an earlier one of the same kind and load. `hold` and `charge` replace each other.

    pause: follow no plan. hold: do not discharge the battery. charge: charge it now. reserve: keep
    `reserve_pct` in it. ready: give a car `energy_kwh` by `until`. boost: run a load now. away: nobody is
    home.
    """

    kind: WishKind
    until: Time | None = Field(None, description="Null: it stands until it is changed.")
    cancel: bool = False
    load: Name | None = Field(None, description="For ready and boost. It may be left out if only one fits.")
    reserve_pct: float | None = Field(None, ge=0, le=100)
    energy_kwh: Amount | None = None
    by: Annotated[str, Field(max_length=64)] = Field("MQTT", description="Who set it; shown to people.")
    time: Time | None = Field(None, description="When it was set. The agent fills it in.")

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        needed = {"reserve": ("reserve_pct",), "ready": ("until", "energy_kwh")}.get(self.kind, ())
        if not self.cancel and (lacking := [key for key in needed if getattr(self, key) is None]):
            raise ValueError(f"{self.kind} needs {' and '.join(lacking)}")
        return self
