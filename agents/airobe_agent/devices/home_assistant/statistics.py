"""A site's history from the hourly statistics that Home Assistant has recorded."""

from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from airobe_agent.devices.driver import DeviceError, Signal
from airobe_agent.devices.home_assistant.client import Client
from airobe_agent.devices.home_assistant.driver import factor
from airobe_agent.devices.settings.services import HomeAssistantSettings
from airobe_core.slots import DAY_S, HOUR_S, Slots, to_iso
from airobe_core.timetable import Floats, TimeTable

DAYS = 365
WANTED: tuple[Signal, ...] = ("load_kw", "grid_kw", "pv_kw", "wind_kw", "battery_kw")


def recorded_history(
    devices: Sequence[HomeAssistantSettings],
    loads: Sequence[HomeAssistantSettings],
    needed: Sequence[Signal],
    slots: Slots,
    now_s: float,
) -> TimeTable | None:
    """`load_kw`, less the steered loads', and the generation. None if no load is recorded.

    The load comes from a grid meter only if all the `needed` signals are recorded too.
    """
    start_s = int(now_s - DAYS * DAY_S) // HOUR_S * HOUR_S
    site, steered = _totals_kw(devices, start_s), _totals_kw(loads, start_s)
    zeros = np.zeros(DAYS * 24)
    if "load_kw" not in site and "grid_kw" in site and set(needed) <= site.keys():
        site["load_kw"] = (
            site["grid_kw"]
            + site.get("pv_kw", zeros)
            + site.get("wind_kw", zeros)
            - site.get("battery_kw", zeros)
        )
    if "load_kw" not in site or np.isnan(site["load_kw"]).all():
        return None
    columns: dict[str, Floats] = {"load_kw": site["load_kw"] - np.nan_to_num(steered.get("load_kw", zeros))}
    for signal in ("pv_kw", "wind_kw"):
        columns[signal] = site.get(signal, zeros + np.nan if signal in needed else 0 * site["load_kw"])
    hourly = TimeTable(start_s, HOUR_S, {name: values.clip(0) for name, values in columns.items()})
    return hourly.resampled(slots.seconds, slots.floor(0))


def _totals_kw(devices: Sequence[HomeAssistantSettings], start_s: int) -> dict[Signal, Floats]:
    totals: dict[Signal, Floats] = {}
    for device in devices:
        signals = {
            name: terms
            for name, terms in device.signals.items()
            if name in WANTED and name not in device.ignore and not any(term.attribute for term in terms)
        }
        if not (entities := sorted({term.entity for terms in signals.values() for term in terms})):
            continue
        with closing(Client(device, entities)) as client:
            asked = {
                "start_time": to_iso(start_s),
                "statistic_ids": entities,
                "period": "hour",
                "types": ["mean"],
            }
            recorded = client.ask("recorder/statistics_during_period", **asked)
            for signal, terms in signals.items():
                for term in terms:
                    # Statistics come in the unit that the entity shows.
                    unit = term.unit or client.states.get(term.entity, ("", {}))[1].get("unit_of_measurement")
                    size = factor(signal, unit, term.entity) * term.scale * term.sign
                    totals[signal] = totals.get(signal, 0) + size * _hourly(
                        recorded.get(term.entity, ()), start_s
                    )
    return totals


def _hourly(rows: Sequence[Mapping[str, float]], start_s: int) -> Floats:
    means = np.full(DAYS * 24, np.nan)
    try:
        for row in rows:
            if 0 <= (hour := int(row["start"] / 1000 - start_s) // HOUR_S) < len(means):
                means[hour] = row.get("mean")
    except (KeyError, TypeError, ValueError):
        raise DeviceError("its statistics are not in the form of Home Assistant 2023.3 or later") from None
    return means
