"""The terms on which a community meets the grid. Scenarios and the coordinator's configuration share them."""

from typing import Annotated, Literal

from pydantic import Field

from airobe_core.fields import Amount, Model


class Grid(Model):
    """The community's connection: its limits, how it is metered, and what it costs beside the energy."""

    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None
    # Whether import and export cancel within a slot, or the community's meter counts them apart.
    netting: Literal["slot", "instant"] = "slot"
    sharing_fee: Amount = 0.0  # per kWh shared: the lesser of the sites' import and their export in a slot
    peak_price_per_kw: Amount = 0.0  # on each local month's peak import, beyond `peak_free_kw`
    peak_free_kw: Amount = 0.0
    # The peak is the mean of the month's so many highest clock hours. None: its highest slot.
    peak_hours: Annotated[int, Field(ge=1, le=100)] | None = None


class Market(Model):
    """Per kWh that the exchange ends above or below what was committed at midnight."""

    shortfall_penalty: Amount = 0.0
    surplus_penalty: Amount = 0.0
