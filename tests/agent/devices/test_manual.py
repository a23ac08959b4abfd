import re
from pathlib import Path

PAGE = (Path(__file__).parents[3] / "docs/devices.md").read_text(encoding="utf-8")


def test_the_example_driver_reads_its_file(tmp_path):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    (tmp_path / "watts").write_text("1500\n")
    assert names["FileMeter"](tmp_path / "watts").read()["grid_kw"].number == 1.5
