"""The `[forecast]` table of an agent's configuration."""

from typing import Literal, Self

from pydantic import Field, model_validator

from airobe_core.fields import Model
from airobe_core.own_code import OwnName


class ForecastSettings(Model):
    """The method, and the site's position for the sun's course before it has any history."""

    method: Literal["adaptive", "paper", "none"] = "adaptive"
    forecaster: OwnName | None = None  # a user's own, for which `method` stands in
    latitude: float | None = Field(None, ge=-90, le=90)
    longitude: float | None = Field(None, ge=-180, le=180)

    @model_validator(mode="after")
    def _whole_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither")
        if self.forecaster and self.method == "none":
            raise ValueError("a forecaster of your own needs a method to stand in for it; leave method out")
        return self
