"""The `[forecast]` table of an agent's configuration."""

from typing import Literal

from airobe_core.fields import Model


class ForecastSettings(Model):
    method: Literal["adaptive", "paper", "none"] = "adaptive"
