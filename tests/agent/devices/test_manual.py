import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.devices import config_of, settings_of

DOCS = Path(__file__).parents[3] / "docs"
PAGE = "".join(path.read_text("utf-8") for path in [*sorted(DOCS.glob("devices*.md")), DOCS / "loads.md"])


@pytest.mark.parametrize(
    "toml", re.findall(r"```toml\n(\[devices\..*?)```", PAGE, re.DOTALL), ids=lambda toml: toml.split()[0]
)
def test_an_example_is_valid(toml, monkeypatch):
    installed = SimpleNamespace(names={"file-meter"})
    monkeypatch.setattr("airobe_agent.devices.settings.entry_points", lambda group: installed)
    assert settings_of(toml).root  # only parsed: the addresses are examples


@pytest.mark.parametrize(
    "toml", re.findall(r"```toml\n(\[loads\..*?)```", PAGE, re.DOTALL), ids=lambda toml: toml.split()[0]
)
def test_an_example_of_a_load_is_valid(toml):
    assert config_of(toml, devices={"meter": {"driver": "dsmr2mqtt"}}).loads


def test_the_example_driver_reads_its_file(tmp_path):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    (tmp_path / "watts").write_text("1500\n")
    assert names["FileMeter"](tmp_path / "watts").read()["grid_kw"].number == 1.5
