"""Reading a CityLearn data set: its schema, and its tables of one row an hour."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, model_validator

from airobe_core.documents import load_json
from airobe_core.errors import InputError
from airobe_core.fields import Amount, LocalPath, Model, Name
from airobe_core.tables.numbers import parse_numbers
from airobe_core.tables.sheet import NoHeaderError, listed, open_sheet
from airobe_core.timetable import Floats

Share = Annotated[float, Field(ge=0, le=1)]


class _Lenient(Model):
    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, content: Any) -> Any:
        """Most of a schema is for CityLearn's own simulator."""
        if not isinstance(content, dict):
            return content
        return {key: value for key, value in content.items() if key in cls.model_fields and value is not None}


class Attributes(_Lenient):
    nominal_power: Amount | None = None
    capacity: Amount | None = None
    efficiency: Annotated[float, Field(ge=0.01, le=1)] | None = None
    depth_of_discharge: Share = 1.0


class Device(_Lenient):
    type: str = ""
    attributes: Attributes = Field(default_factory=Attributes)


class Building(_Lenient):
    include: bool = True
    energy_simulation: LocalPath
    weather: LocalPath | None = None
    dhw_device: Device | None = None
    electrical_storage: Device | None = None
    pv: Device | None = None


class Schema(_Lenient):
    seconds_per_time_step: float = 3600
    buildings: dict[Name, Building] = Field(max_length=1000)


def read_buildings(folder: Path) -> dict[str, Building]:
    path = folder / "schema.json"
    if not path.is_file():
        raise InputError(f"{folder}: has no schema.json; name the folder of one CityLearn data set")
    schema = load_json(path, Schema)
    if schema.seconds_per_time_step != 3600:
        raise InputError(f"{path}: seconds_per_time_step is not 3600; choose an hourly data set")
    buildings = {name: building for name, building in schema.buildings.items() if building.include}
    if not buildings:
        raise InputError(f"{path}: no building is included; set include to true for at least one")
    return buildings


def read_columns(path: Path, needed: list[str], optional: list[str]) -> dict[str, Floats]:
    try:
        sheet = open_sheet(path, lambda header: set(needed) <= set(header))
    except NoHeaderError as error:
        raise InputError(f"{error}. Use a recent CityLearn data set, which has {listed(needed)}") from None
    if not sheet.lines:
        raise InputError(f"{path}: has no rows; fetch the data set again")
    cells = {
        name: sheet.columns[sheet.header.index(name)] for name in needed + optional if name in sheet.header
    }
    return {
        name: parse_numbers(column, sheet.place, None, sheet.comma_separated)
        for name, column in cells.items()
    }
