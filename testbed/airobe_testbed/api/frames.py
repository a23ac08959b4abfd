"""A scenario from DataFrames."""

import atexit
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from airobe_core.documents import load_mapping
from airobe_core.errors import InputError
from airobe_core.slots import Slots
from airobe_core.textfiles import write_text
from airobe_testbed.arguments import keyed_by_text
from airobe_testbed.new_scenario import first_test_day, history_files
from airobe_testbed.scenario import Scenario, ScenarioSpec, load_scenario, with_paths
from airobe_testbed.scenario_writer import toml_text


def make_scenario(
    histories: Mapping[str, pd.DataFrame],
    prices: pd.DataFrame | Mapping[str, Any],
    *,
    timezone: str,
    sites: Mapping[str, Mapping[str, Any]] | None = None,
    weather: pd.DataFrame | None = None,
    folder: Path | str | None = None,
    **keys: Any,
) -> Scenario:
    """Build a scenario from tables that are indexed by each row's start, with the columns of its CSV files.

    `prices` may also be a `[prices]` table. `sites` holds each site's other keys, such as `battery`, and
    `keys` are the scenario's own. It is written to `folder`, or to one that lasts as long as the process.
    """
    if not isinstance(histories, Mapping) or not histories:
        raise InputError('histories: give a DataFrame for each site, as {"home": table}')
    if sites is not None and not (isinstance(sites, Mapping) and all(map(keyed_by_text, sites.values()))):
        raise InputError('sites: give a dict of keys for each site, as {"home": {"curtailable": True}}')
    if stray := [site for site in sites or {} if site not in histories]:
        raise InputError(f"sites: {stray[0]!r} is not among the histories; use the same ids in both")
    files = history_files([str(site) for site in histories])
    tables = {files[str(site)]: _checked(f"histories[{site!r}]", table) for site, table in histories.items()}
    indexes = [table.index.unique().sort_values() for table in tables.values()]
    step = max(index.to_series().diff().median() for index in indexes)
    content: dict[str, Any] = {
        "name": "scenario",
        "timezone": timezone,
        "slot_minutes": next((n for n in (15, 30) if step <= pd.Timedelta(minutes=n)), 60),
        "currency": "EUR",
        "test_start": "2000-01-01",  # until the zone is known to be one
        "prices": prices,
        "sites": [
            {"id": str(site), "history": files[str(site)], **(sites or {}).get(site, {})}
            for site in histories
        ],
        **keys,
    }
    spans = [(_seconds(index[0], timezone), _seconds(index[-1] + step, timezone)) for index in indexes]
    for name, table in (("prices", prices), ("weather", weather)):
        if table is not None and not (name == "prices" and isinstance(table, Mapping)):
            content[name], tables[f"{name}.csv"] = f"{name}.csv", _checked(name, table)
    spec = load_mapping("make_scenario", content, ScenarioSpec)
    if "test_start" not in keys:
        start_s, end_s = max(start_s for start_s, _ in spans), min(end_s for _, end_s in spans)
        day = first_test_day(Slots(spec.slot_minutes, timezone), start_s, start_s, end_s)
        spec = spec.model_copy(update={"test_start": day})
    folder = _own_folder() if folder is None else Path(folder)
    for file, table in tables.items():
        write_text(folder / file, table.to_csv(index_label="time", lineterminator="\n"))
    # The user's own paths are relative to the working folder, not to the scenario's.
    content = with_paths(
        spec.model_dump(exclude_unset=True), lambda p: p if p.as_posix() in tables else p.resolve()
    )
    write_text(folder / "scenario.toml", toml_text(content))
    return load_scenario(folder / "scenario.toml")


def _checked(name: str, table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name}: is a {type(table).__name__}; give a DataFrame")
    if "time" in table and pd.api.types.is_datetime64_any_dtype(table["time"]):
        table = table.set_index("time")
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.nunique() < 2 or table.index.hasnans:
        raise InputError(f"{name}: index it by each row's start, with pd.to_datetime, and give several rows")
    return pd.DataFrame(table).sort_index(kind="stable") if table.index.tz else pd.DataFrame(table)


def _seconds(time: pd.Timestamp, timezone: str) -> int:
    try:
        aware = time if time.tz else time.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
    except (KeyError, ValueError):
        raise InputError(f"timezone: {timezone!r} is not one; use a name such as Europe/Stockholm") from None
    return int(aware.timestamp())


def _own_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="airobe-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
