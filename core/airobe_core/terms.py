"""The terms on which a community meets the grid. Scenarios and the coordinator's configuration share them."""

from airobe_core.fields import Amount, Model


class Grid(Model):
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None
    peak_price_per_kw: Amount = 0.0  # on each local month's highest slot of import


class Market(Model):
    """Per kWh that the exchange ends above or below what was committed at midnight."""

    shortfall_penalty: Amount = 0.0
    surplus_penalty: Amount = 0.0
