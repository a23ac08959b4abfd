"""A site's forecast as the coordinator holds it: in arrays, which take a quarter of the message's memory."""

from dataclasses import dataclass
from typing import NamedTuple

from airobe_core import messages as m
from airobe_core.stores import BatteryBounds, StoreForecast
from airobe_core.timetable import Floats


class Needs(NamedTuple):
    """What a site's loads and its member ask for, in series that begin at `start`."""

    start: float
    stores: list[StoreForecast]
    battery: BatteryBounds | None


@dataclass(frozen=True, eq=False)
class HeldForecast:
    """The fields are the message's, with its bands cut to the site's ratings."""

    time: float
    start: float
    guessed: bool
    needs: Needs | None
    bands: Floats  # (load or generation, quantile, slot)
    wind_kw: Floats | None  # (quantile, slot): its part of the generation

    def message(self, slot_minutes: int) -> m.Forecast:
        """To be saved, and heard again after a restart."""
        load_kw, pv_kw = self.bands
        if self.wind_kw is not None:
            pv_kw = (pv_kw - self.wind_kw).clip(0)
        return m.Forecast(
            time=self.time,
            start=self.start,
            slot_minutes=slot_minutes,
            load_kw=_band(load_kw),
            pv_kw=_band(pv_kw),
            wind_kw=None if self.wind_kw is None else _band(self.wind_kw),
            guessed=self.guessed,
            stores=self.needs.stores if self.needs else [],
            battery=self.needs and self.needs.battery,
        )


def _band(quantiles_kw: Floats) -> m.Band:
    ordered_kw = quantiles_kw.copy()
    ordered_kw.sort(axis=0)  # a cut or a rounding may have crossed them
    low, mid, high = ordered_kw.tolist()
    return m.Band.model_construct(low=low, mid=mid, high=high)
