import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.devices import settings_of

PAGE = (Path(__file__).parents[3] / "docs/devices.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "toml", re.findall(r"```toml\n(\[devices\..*?)```", PAGE, re.DOTALL), ids=lambda toml: toml.split()[0]
)
def test_an_example_is_valid(toml, monkeypatch):
    installed = SimpleNamespace(names={"file-meter"})
    monkeypatch.setattr("airobe_agent.devices.settings.entry_points", lambda group: installed)
    assert settings_of(toml).root  # only parsed: the addresses are examples


def test_the_example_driver_reads_its_file(tmp_path):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    (tmp_path / "watts").write_text("1500\n")
    assert names["FileMeter"](tmp_path / "watts").read()["grid_kw"].number == 1.5
