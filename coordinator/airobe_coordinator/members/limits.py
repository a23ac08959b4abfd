"""What a site's messages are held to: the operator's ratings, with room for what real devices do."""

import math

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.config.sites import SiteRatings
from airobe_coordinator.members.held_forecast import HeldForecast, Needs
from airobe_core import messages as m

GENERATION_MARGIN = 1.5  # at a cloud's edge, panels give up to about 1.4 times their peak
BATTERY_MARGIN = 1.25  # inverters may be overloaded for a short while
ENERGY_MARGIN = 1.5  # some batteries report their gross capacity
NOISE = 0.5  # kW or kWh: so that a rating of 0 does not refuse a meter's offset
HIGH_QUANTILE_MARGIN = 4
UNITS_ADVICE = "check for W given as kW, or raise that limit"


class Limits:
    """The largest values that are believed of one site."""

    __slots__ = ("_any_kw", "_battery_kw", "_export_kw", "_import_kw", "_pv_kw", "_wind_kw", "ratings")

    def __init__(self, ratings: SiteRatings, settings: CommunitySettings) -> None:
        self.ratings = ratings
        self._any_kw = settings.control.max_site_kw
        self._pv_kw = _with_margin(ratings.pv_peak_kw, GENERATION_MARGIN)
        self._wind_kw = _with_margin(ratings.wind_peak_kw, GENERATION_MARGIN)
        self._battery_kw = _with_margin(ratings.battery_kw, BATTERY_MARGIN)
        self._import_kw = self._export_kw = math.inf
        if settings.overload_factor and ratings.import_limit_kw is not None:
            # The lower limit is a contract, which a site can break. The higher one is the fuse.
            fuse_kw = max(ratings.import_limit_kw, ratings.export_limit_kw or 0)
            self._import_kw = _with_margin(fuse_kw, settings.overload_factor)
            self._export_kw = math.inf if ratings.export_limit_kw is None else self._import_kw

    def accept(self, claim: m.Description) -> tuple[m.Description, list[str]]:
        """The description cut to the ratings, and a warning for each rating that it exceeds."""
        ratings, exceeded = self.ratings, {}

        def cut(value: float, key: str) -> float:
            rating: float | None = getattr(ratings, key)
            if rating is None or value <= rating:
                return value
            exceeded[key] = f"it claims {value:g} for {key}, and is held to its rating of {rating:g}"
            return rating

        changes: dict[str, object] = {"simulated": claim.simulated or bool(ratings.simulated)}
        if claim.pv_peak_kw:
            changes["pv_peak_kw"] = cut(claim.pv_peak_kw, "pv_peak_kw")
        if claim.loads:  # no load can draw more than the site's connection and its own generation give
            most_kw = min(self._import_kw + self._pv_kw_or_zero, self._any_kw)
            changes["loads"] = [
                load.model_copy(update={"max_kw": min(load.max_kw, most_kw)}) for load in claim.loads
            ]
        if battery := claim.battery:
            capacity_kwh = cut(battery.capacity_kwh, "battery_kwh")
            changes["battery"] = battery.model_copy(
                update={
                    "capacity_kwh": capacity_kwh,
                    "min_kwh": min(battery.min_kwh, capacity_kwh),
                    "max_charge_kw": cut(battery.max_charge_kw, "battery_kw"),
                    "max_discharge_kw": cut(battery.max_discharge_kw, "battery_kw"),
                }
            )
        return claim.model_copy(update=changes), list(exceeded.values())

    def against_description(self, description: m.Description) -> str | None:
        """Why a description cannot be true. One that only exceeds the ratings is cut to them instead."""
        battery = description.battery
        powers_kw = (battery.max_charge_kw, battery.max_discharge_kw) if battery else ()
        return self._against_any(max([description.pv_peak_kw or 0, *powers_kw]))

    def against_measured(
        self, measured: m.Reading | m.Sample, description: m.Description | None
    ) -> str | None:
        """Why a reading or a sample cannot be true."""
        battery = description.battery if description else None
        capacity_kwh = battery.capacity_kwh if battery else self.ratings.battery_kwh
        if capacity_kwh is not None and (measured.energy_kwh or 0) > ENERGY_MARGIN * capacity_kwh + 1:
            return f"energy_kwh is {measured.energy_kwh:g}, far above the battery's capacity"
        load_kw, pv_kw = (measured.load_kw or 0) + measured.steered_kw, measured.pv_kw or 0
        battery_kw, wind_kw, curtailed_kw = measured.battery_kw or 0, measured.wind_kw, measured.curtailed_kw
        if pv_kw > self._pv_kw:
            return _beyond("pv_kw", pv_kw, "pv_peak_kw")
        if wind_kw > self._wind_kw:
            return _beyond("wind_kw", wind_kw, "wind_peak_kw")
        if abs(battery_kw) > self._battery_kw:
            return _beyond("battery_kw", battery_kw, "battery_kw")
        grid_kw = load_kw - pv_kw - wind_kw + curtailed_kw + battery_kw
        if type(measured) is m.Sample:
            import_kw = max(grid_kw, measured.import_kw or 0, measured.unsteered_kw - pv_kw - wind_kw)
            export_kw = max(-grid_kw, measured.export_kw or 0)
        else:
            assert isinstance(measured, m.Reading)
            if (measured.battery_range_kw or measured.loads) and (
                objection := self._against_parts(measured, description)
            ):
                return objection
            metered_kw = measured.grid_kw or 0
            import_kw, export_kw = max(grid_kw, metered_kw), -min(grid_kw, metered_kw)
        if import_kw > self._import_kw:
            return _beyond("its import", import_kw, "import_limit_kw")
        if export_kw > self._export_kw:
            return _beyond("its export", export_kw, "export_limit_kw")
        largest_kw = max(load_kw, pv_kw, wind_kw, abs(battery_kw), curtailed_kw, import_kw, export_kw)
        return self._against_any(largest_kw) if largest_kw > self._any_kw else None

    def against_forecast(self, forecast: m.Forecast, description: m.Description | None) -> str | None:
        """Why a forecast cannot be true."""
        load, pv = forecast.load_kw, forecast.pv_kw
        largest_kw, most_pv_kw = max(load.mid), max(pv.mid) if pv else 0.0
        if most_pv_kw > self._pv_kw:
            return _beyond("its PV forecast", most_pv_kw, "pv_peak_kw")
        if largest_kw > self._most_load_kw(description):
            net_kw = float(np.max(np.subtract(load.mid, pv.mid if pv else 0)))
            if net_kw > self._most_load_kw(description):
                return _beyond("its load forecast", net_kw, "import_limit_kw")
        if pv and (surplus_kw := most_pv_kw - largest_kw) > max(self._pv_kw_or_zero, self._export_kw):
            return _beyond("its PV forecast", surplus_kw, "export_limit_kw")
        highest_kw = max(max(load.high), max(pv.high) if pv else 0.0)
        return self._against_any(max(largest_kw, most_pv_kw, highest_kw / HIGH_QUANTILE_MARGIN))

    def hold(self, forecast: m.Forecast, description: m.Description | None) -> HeldForecast:
        """Its upper quantiles set the reserve, and are cut."""
        bands = np.zeros((2, 3, len(forecast.load_kw.mid)))
        for index, band in enumerate((forecast.load_kw, forecast.pv_kw)):
            if band:
                bands[index] = band.low, band.mid, band.high
        bands[0, 2] = np.minimum(bands[0, 2], self._most_load_kw(description) + bands[1, 1])
        bands[1, 2] = np.minimum(bands[1, 2], self._pv_kw)
        wind_kw = None
        if wind := forecast.wind_kw:
            wind_kw = np.minimum([wind.low, wind.mid, wind.high], min(self._wind_kw, self._any_kw))
            bands[1] += wind_kw
        needs = (
            Needs(forecast.start, forecast.stores, forecast.battery)
            if forecast.stores or forecast.battery
            else None
        )
        return HeldForecast(forecast.time, forecast.start, forecast.guessed, needs, bands, wind_kw)

    @property
    def _pv_kw_or_zero(self) -> float:
        """Rated PV may exceed the connection, as it can be curtailed."""
        return 0.0 if self.ratings.pv_peak_kw is None else self._pv_kw

    def _most_load_kw(self, description: m.Description | None) -> float:
        """Beyond its PV: what the grid and the battery can give together."""
        battery = description.battery if description else None
        return self._import_kw + (min(battery.max_discharge_kw, self._import_kw) if battery else 0.0)

    def _against_parts(self, reading: m.Reading, description: m.Description | None) -> str | None:
        """The balancer counts on the power that a battery is held to, and on what each load draws."""
        lowest_kw, highest_kw = reading.battery_range_kw or (0.0, 0.0)
        if (held_kw := max(lowest_kw, -highest_kw)) > self._battery_kw:
            return _beyond("battery_range_kw", held_kw, "battery_kw")
        drawn_kw = max((load.power_kw or 0.0 for load in reading.loads.values()), default=0.0)
        if drawn_kw > self._most_load_kw(description) + (reading.pv_kw or 0) + reading.wind_kw:
            return _beyond("a steered load", drawn_kw, "import_limit_kw")
        return self._against_any(max(held_kw, drawn_kw))

    def _against_any(self, largest_kw: float) -> str | None:
        return (
            f"{largest_kw:g} kW is above max_site_kw; {UNITS_ADVICE}" if largest_kw > self._any_kw else None
        )


def _with_margin(rating: float | None, margin: float) -> float:
    return math.inf if rating is None else rating * margin + NOISE


def _beyond(quantity: str, power_kw: float, key: str) -> str:
    return f"{quantity} of {power_kw:g} kW is beyond the site's {key}; {UNITS_ADVICE}"
