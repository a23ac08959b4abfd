"""Estimating how much PV a limit holds back, where the inverter cannot tell."""

AT_LIMIT_SHARE = 0.95  # PV this near its limit is being held back
AT_LIMIT_KW = 0.12  # likewise: a limit is written only once it has risen by the deadband
# Some sun is always taken to be left, so that a limit is eased before a battery is drawn on.
SPARE_SHARE = 0.05
SPARE_KW = 0.1


class HeldBackPv:
    """Goes from the last PV that ran free, and moves it as the forecast moves."""

    def __init__(self) -> None:
        self._free: tuple[float, float] | None = None  # that PV, and what was forecast for its slot

    def curtailed_kw(self, pv_kw: float, limit_kw: float | None, forecast_kw: float) -> float:
        if limit_kw is None or pv_kw < min(AT_LIMIT_SHARE * limit_kw, limit_kw - AT_LIMIT_KW):
            self._free = (pv_kw, forecast_kw)
            return 0.0
        free_kw, forecast_then_kw = self._free or (forecast_kw, forecast_kw)
        sun_kw = free_kw + forecast_kw - forecast_then_kw
        if pv_kw > sun_kw:  # also while a late inverter has not yet obeyed the limit
            self._free, sun_kw = (pv_kw, forecast_kw), pv_kw
        if pv_kw > limit_kw + AT_LIMIT_KW:
            return 0.0
        return max(sun_kw - pv_kw, SPARE_SHARE * pv_kw + SPARE_KW if sun_kw > 0 else 0.0)
