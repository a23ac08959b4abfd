"""An operator's standing orders: pauses, and limits on a node for a period."""

from typing import Literal, Self

from pydantic import Field, model_validator

from airobe_core.fields import Amount, Model, Name, Time
from airobe_core.messages import Text


class Order(Model):
    """Without a feeder or a site, it is for the whole community. Without an end, it stands until
    cancelled."""

    kind: Literal["limit", "pause"]
    feeder: Name | None = None
    site: Name | None = None
    start: Time = 0.0
    end: Time | None = None
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None
    id: int = Field(0, ge=0, lt=2**53)
    by: Text = ""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        limited = self.import_limit_kw is not None or self.export_limit_kw is not None
        if self.feeder and (self.site or self.kind == "pause"):
            raise ValueError("name a feeder or a site, not both; a pause is for a site or the community")
        if limited != (self.kind == "limit"):
            raise ValueError("a limit needs import_limit_kw or export_limit_kw, and a pause takes neither")
        if self.end is not None and self.end <= self.start:
            raise ValueError("the end is not after the start")
        return self

    def holds_at(self, time_s: float) -> bool:
        """Whether it is in force then."""
        return self.start <= time_s and (self.end is None or time_s < self.end)
