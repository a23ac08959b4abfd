import json
from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field

from airobe_core.battery import ChargedBattery
from airobe_core.documents import MAX_TOML_BYTES, load_json, load_toml
from airobe_core.errors import InputError
from airobe_core.fields import Model, Secret, SlotMinutes


class FromFile(Model):
    source: Literal["file"]
    file: str


class FromWeb(Model):
    source: Literal["web"]
    area: str
    token: Secret | None = None


class Site(Model):
    id: str
    curtailable: bool = False
    battery: ChargedBattery | None = None


class Document(Model):
    name: str
    slot_minutes: SlotMinutes = 60
    budget: float | list[float] = 0
    prices: Annotated[FromFile | FromWeb, Field(discriminator="source")] | None = None
    sites: list[Site] = Field([])
    by_name: dict[str, Site] = Field({})


TOML = """name = "Gården"
slot_minutes = 15
[prices]
source = "web"
area = "SE3"
token = "hunter2"
[[sites]]
id = "barn"
curtailable = true
[sites.battery]
capacity_kwh = 10
max_charge_kw = 5.0
max_discharge_kw = 5.0
"""
JSON = '{"name": "a", "budget": [1, 2.5], "by_name": {"x": {"id": "x", "curtailable": false}}}'


def load(folder, text, encoding="utf-8"):
    is_json = text.lstrip().startswith(("{", "[[["))
    path = folder / ("file.json" if is_json else "file.toml")
    path.write_bytes(text.encode(encoding, "replace"))
    return (load_json if is_json else load_toml)(path, Document)


def refusal(folder, text, encoding="utf-8"):
    with pytest.raises(InputError) as caught:
        load(folder, text, encoding)
    assert all(line.startswith(str(folder / "file.")) for line in str(caught.value).splitlines())
    return str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("text", [TOML, JSON])
def test_reads_what_windows_saves(tmp_path, text, encoding):
    assert load(tmp_path, text.replace("\n", "\r\n"), encoding) == load(tmp_path, text)


def test_a_code_page_is_not_guessed(tmp_path):
    assert "line 1: not UTF-8" in refusal(tmp_path, TOML, "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "capacity_kwh",
            "capacity_kw",
            "sites['barn'].battery.capacity_kw: unknown key; did you mean capacity_kwh?",
        ),
        ("capacity_kwh", "capacity", "did you mean capacity_kwh?"),
        ("name", "NAME", "NAME: unknown key; did you mean name?"),
        ("area", "aera", "prices.aera: unknown key; did you mean area?"),
        (
            '"web"\narea = "SE3"\ntoken = "hunter2"',
            '"file"\nfiel = "a"',
            "prices.fiel: unknown key; did you mean file?",
        ),
        ("curtailable = true", "zzz = 1", "use one of id, curtailable, battery"),
        ("= 10\n", "= 10\ncurtailable = true\n", "it belongs under [sites]"),
        ("curtailable = true", "slot_minutes = 15", "it belongs at the top"),
        ('"web"', '"webb"', "prices.source: should be one of 'file', 'web'; did you mean 'web'?"),
        ('source = "web"', "", "prices.source: missing"),
        ('area = "SE3"', "", "prices.area: missing"),
        ("15", "20", "slot_minutes: should be 15, 30 or 60"),
        ("= 10", "= -1", "capacity_kwh: should be greater than or equal to 0"),
        ("= 10", '= "10 kWh"', "capacity_kwh: should be a number"),
        ("= 10", "= true", "capacity_kwh: should be a number, not true or false"),
        ("= 10", "= nan", "capacity_kwh: should be a finite number"),
        ("= 10", "= 10\nmin_kwh = 11", "sites['barn'].battery: min_kwh is above capacity_kwh"),
        ('"barn"', "7", "sites[0].id: should be text"),
        ("[[sites]]", "[sites]", "[[double brackets]]"),
        ("= 10", "= 10\ncapacity_kwh = 9", "line 12, capacity_kwh: given twice"),
        ("[[sites]]", "[prices]\n[[sites]]", "line 7, [prices]: given twice"),
        ("= 10", "= 10,5", "line 11, capacity_kwh: not valid TOML; write numbers with a decimal point"),
        ("true", "True", "write true or false"),
        ('"SE3"', "SE3", "line 5, area: not valid TOML; put text in quotes"),
        ('"SE3"', "\u201cSE3\u201d", "curly quotes"),
        ('"SE3"', r'"C:\data"', "write paths with /"),
    ],
)
def test_one_mistake_in_toml_gives_one_line(tmp_path, old, new, message):
    [line] = refusal(tmp_path, TOML.replace(old, new, 1)).splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("curtailable", "curtailble", "by_name.x.curtailble: unknown key; did you mean curtailable?"),
        ('"id": "x"', '"id": "x", "id": "y"', "by_name.x.id: given twice"),
        ("2.5", "NaN", "budget[1]: should be a finite number"),
        ("2.5", "1e999", "budget[1]: should be a finite number"),
        ("2.5", '"high"', "budget[1]: should be a number"),
        ("2.5", "true", "budget[1]: should be a number"),
        ("2.5", "9" * 5000, "thousands of digits"),
        ("2.5", "2.5,", "line 1, column 3"),
        ("}}}", "}}", "ends too early"),
        ("[1, 2.5]", "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_one_mistake_in_json_gives_one_line(tmp_path, old, new, message):
    [line] = refusal(tmp_path, JSON.replace(old, new, 1)).splitlines()
    assert message in line


@pytest.mark.parametrize(
    "line",
    [
        'tokn = "hunter2"',
        "token = hunter2",
        'token = "hunter2',
        'token = ["hunter2"]',
        "hunter2==",
        '"hunter2"',
    ],
)
def test_a_refusal_never_repeats_a_secret(tmp_path, line):
    assert "hunter2" not in refusal(tmp_path, TOML.replace('token = "hunter2"', line))


def test_many_mistakes_are_cut_short(tmp_path):
    assert len(refusal(tmp_path, json.dumps({"name": "a", "sites": [{}] * 5000})).splitlines()) == 11


def test_a_file_past_the_limits_is_refused(tmp_path):
    assert "limit of 5 MB" in refusal(tmp_path, "#" * (MAX_TOML_BYTES + 1))
    assert "nested too deeply" in refusal(tmp_path, "a." * 100_000 + "b = 1")


@settings(max_examples=300)
@given(st.sampled_from([TOML, JSON]), st.data())
def test_damaged_text_is_read_or_refused(tmp_path_factory, text, data):
    pieces = st.sampled_from([*'[]{}=:,."\n#1', "", "nan", "true"]) | st.text(max_size=3)
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        text = text[:start] + data.draw(pieces) + text[start + data.draw(st.integers(0, 8)) :]
    assert_read_or_refused(tmp_path_factory.getbasetemp(), text)


KEYS = st.sampled_from([*Document.model_fields, *Site.model_fields, "source", "file", "token", "\n", "[key]"])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["web", "file", "", "\ud800\n"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=200)
@given(st.dictionaries(KEYS, VALUES, max_size=3))
def test_any_structure_is_read_or_refused(tmp_path_factory, content):
    assert_read_or_refused(tmp_path_factory.getbasetemp(), json.dumps({"name": "a"} | content))


def assert_read_or_refused(folder, text):
    try:
        assert isinstance(load(folder, text), Document)
    except InputError as error:
        assert all(line.startswith(str(folder / "file.")) for line in str(error).split("\n"))
