"""The manual's links lead somewhere, its samples load, and its commands work."""

import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from typer.main import get_command
from typer.testing import CliRunner

from airobe_agent.cli import app as agent_app
from airobe_agent.config import AgentConfig
from airobe_coordinator.cli import app as coordinator_app
from airobe_coordinator.config import CommunitySettings, ControlSettings, CoordinatorConfig
from airobe_coordinator.config.sites import FeederSettings
from airobe_coordinator.deployment.changes import apply
from airobe_coordinator.planning import problem_file
from airobe_core.documents import load_toml
from airobe_core.errors import InputError
from airobe_core.terms import Grid, Market
from airobe_testbed.cli import app as airobe_app
from airobe_testbed.imperfections import TYPICAL, Imperfections
from airobe_testbed.loop.faults import Fault
from airobe_testbed.scenario import ScenarioSpec, SiteSpec
from support import manual, replies
from support.manual import PAGES, ROOT
from support.puppets import Puppets
from support.runs import small_scenario

APPS = dict(zip(manual.PROGRAMS, (airobe_app, agent_app, coordinator_app), strict=True))
SAMPLES = [block for page in PAGES for block in manual.blocks(page) if block.language == "toml"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))

# These run. All others take long or need a broker, a device or a download, and are only parsed.
QUICK = {
    *("backtest", "compare", "import", "new", "plan", "report"),
    *("init", "rotate", "backup", "restore", "upgrade", "statement", "close", "correct"),
}
NOT_QUICK_WITH = {"--revoke", "citylearn"}
DEPLOYMENT = "/srv/airobe"


class FaultFile(BaseModel):
    faults: list[Fault]


# What a sample may leave out of each kind of file.
PLACE = {"community": '"elm"', "timezone": '"Europe/Stockholm"'}
TARIFF = '{ source = "time-of-use", import_price = 0.3, export_price = 0.1 }'
REQUIRED = {
    CoordinatorConfig: PLACE | {"prices": TARIFF},
    AgentConfig: PLACE | {"site": '"house-1"', "devices": '{ meter = { driver = "sunspec", host = "x" } }'},
    ScenarioSpec: {
        **{"name": '"elm"', "timezone": '"UTC"', "slot_minutes": "15", "currency": '"EUR"'},
        **{"test_start": "2025-06-02", "prices": TARIFF, "sites": '[{ id = "a", history = "a.csv" }]'},
    },
    FaultFile: {},
}


def completed(sample, model):
    given = tomllib.loads(sample)
    return (
        "".join(f"{key} = {value}\n" for key, value in REQUIRED[model].items() if key not in given) + sample
    )


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    def leads_somewhere(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in manual.anchors(target))

    assert [link for link in manual.links(page) if not leads_somewhere(link)] == []


def test_the_index_lists_every_page():
    listed = {(ROOT / "docs" / link).resolve() for link in manual.links(ROOT / "docs/README.md")}
    assert set(PAGES) - listed == {ROOT / "docs/README.md"}


@each_page
def test_source_files_that_are_named_exist(page):
    folders = "agents|benchmarks|coordinator|core|examples|testbed|tests"
    named = re.findall(rf"\b(?:{folders})/[a-z_/]+\.py\b", page.read_text(encoding="utf-8"))
    assert [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("sample", SAMPLES, ids=str)
def test_a_toml_sample_loads_as_part_of_some_file(sample, tmp_path, monkeypatch):
    if "project" in (content := tomllib.loads(sample.text)):  # a plugin's pyproject.toml
        groups = {"airobe.drivers", "airobe.controllers", "airobe.forecasters"}
        assert set(content["project"]["entry-points"]) <= groups
        return
    installed = SimpleNamespace(names={"file-meter"})
    monkeypatch.setattr("airobe_agent.devices.settings.entry_points", lambda group: installed)
    for name in re.findall(r'\{ env = "(\w+)" \}', sample.text):
        monkeypatch.setenv(name, "a-secret-that-is-long-enough")
    for name in re.findall(r'\{ file = "([\w.-]+)" \}', sample.text):
        (tmp_path / name).write_text("a-secret-that-is-long-enough")
    refusals = []
    for model in REQUIRED:
        (path := tmp_path / f"{model.__name__}.toml").write_text(completed(sample.text, model), "utf-8")
        try:
            load_toml(path, model)
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) < len(REQUIRED), "\n".join(refusals)


@pytest.mark.parametrize(
    ("pages", "models"),
    [
        (
            "configuration",
            [CommunitySettings, CoordinatorConfig, ControlSettings, Grid, Market, FeederSettings],
        ),
        ("data scenarios testbed", [ScenarioSpec, SiteSpec, Imperfections, Fault]),
        ("planner", [problem_file.FileGrid, problem_file.FileSite, problem_file.FileStore]),
    ],
)
def test_every_key_is_documented(pages, models):
    text = "".join((ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in pages.split())
    keys = [key for model in models for key in model.model_fields]
    assert [key for key in keys if not re.search(rf"(?m)(^|[`.\[]){key}\b", text)] == []


def test_the_typical_mix_is_the_one_in_the_manual():
    rows = re.findall(
        r"(?m)^\| `(\w+)` \| ([\w.]+) \|", (ROOT / "docs/testbed.md").read_text(encoding="utf-8")
    )
    shown = tomllib.loads("".join(f"{key} = {v}\n" for key, v in rows if key in Imperfections.model_fields))
    assert shown == TYPICAL.model_dump(exclude_unset=True)


def resolve(words):
    """The command that these words call, and its arguments."""
    command, (_, *rest) = get_command(APPS[words[0]]), words
    while rest and hasattr(command, "commands") and not rest[0].startswith("-"):
        assert rest[0] in command.commands, f"there is no command {' '.join(words)}"
        command, rest = command.commands[rest[0]], rest[1:]
    return command, rest


@each_page
def test_commands_in_the_text_name_real_flags(page):
    for span in manual.code_spans(page):
        if (words := span.split())[0] in APPS:
            command, rest = resolve(words)
            flags = {
                "--help",
                *(flag for each in command.params for flag in (*each.opts, *each.secondary_opts)),
            }
            assert set(re.findall(r"--[a-z-]+", " ".join(rest))) <= flags, span


@each_page
def test_commands_run_in_their_order_or_at_least_parse(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    READERS_FILES.get(page.stem, lambda folder: None)(tmp_path)
    variables = {}
    for block in manual.blocks(page):
        if block.title:
            (tmp_path / block.title).write_text(block.text, encoding="utf-8")
        for words in manual.commands(block.text, variables) if block.language == "sh" else ():
            command, rest = resolve(words)
            command.make_context(words[0], rest)
            if words[1] in QUICK and NOT_QUICK_WITH.isdisjoint(words):
                run_briefly(*words)


def run_briefly(program, *words):
    arguments = [word.replace(DEPLOYMENT, "deployment") for word in words]
    assert not any(word.startswith(("/", "~", "..")) for word in arguments), "it would leave its folder"
    arguments += ["--days", "1"] * (words[0] in ("backtest", "compare"))
    result = CliRunner().invoke(APPS[program], arguments, catch_exceptions=False)
    assert result.exit_code == 0, f"{program} {' '.join(words)}\n{result.output}"


def demo(folder):
    """What `airobe demo` leaves, with three sites and a few days."""
    small_scenario(folder / "runs/demo/scenario", test_days=2)


def deployment(folder):
    apply(folder / "deployment", ["house-1"], [], {})


def books(folder):
    (folder / "coordinator.toml").write_text(completed("", CoordinatorConfig))
    community = Puppets(folder / "state", "2025-05-31T22:00:00+02:00", slot_minutes=15)
    community.price([0.3] * 12)
    for site in ("sun", "flat"):
        community.describe(site)
    community.live({"sun": {"pv_kw": 4}, "flat": {"load_kw": 8}}, 12)
    community.coordinator.close()


def exports(folder):
    """Synthetic stand-ins for the files that a reader brings."""
    times = pd.date_range("2025-05-28", "2025-06-02 23:00", freq="h")
    load_kw = np.random.default_rng(0).uniform(0.3, 1.5, len(times)).round(3)
    pv_kw = (4 * np.sin((times.hour.to_numpy() - 6) / 14 * np.pi)).clip(0).round(3)
    meter = {"time": times, "load_kw": load_kw, "pv_kw": pv_kw}
    sensors = {
        "sensor.grid_in": load_kw.cumsum(),
        "sensor.grid_out": pv_kw.cumsum() / 2,
        "sensor.roof": 1000 * pv_kw,
    }
    utc, sun = times.strftime("%Y-%m-%dT%H:%M:%SZ"), 200 * pv_kw
    tables = {
        "meter.csv": meter,
        "p1-export.csv": meter,
        "history.csv": {"time": utc, **sensors},
        "station.csv": {"Tid": times, "Ute": 10 + pv_kw, "Sol": sun},
        **{f"phase-{p}.csv": {"time": utc, "load_kw": load_kw / n} for n, p in enumerate("abc", 2)},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / name, index=False)
    day, clock = times.strftime("%d.%m.%Y"), times.strftime("%H:%M")
    columns = {"Datum": day, "Uhrzeit": clock, "Verbrauch": 1000 * load_kw, "Erzeugung": 1000 * pv_kw}
    pd.DataFrame(columns).to_excel(folder / "inverter.xlsx", index=False)
    spot = (90 - 15 * pv_kw).tolist()
    for name in ("export.csv", "prices-export.csv"):
        pd.DataFrame({"time": utc, "price (EUR/MWh)": spot}).to_csv(folder / name, index=False)
    hours, weather = times.strftime("%Y-%m-%dT%H:%M").tolist(), {"shortwave_radiation": sun.tolist()}
    (folder / "open-meteo.json").write_text(replies.open_meteo(hours, **weather))


READERS_FILES = {
    **dict.fromkeys(("README", "testbed", "scenarios"), demo),
    **dict.fromkeys(("your-data", "data", "feeds"), exports),
    "operations": deployment,
    "bills": books,
}
