"""Whatever a file holds, the reader gives a sound table or an `InputError`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_core.errors import InputError
from airobe_core.tables.formats import Options
from airobe_testbed.importers.meters import Roles, read_meter

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SAMPLES = [
    "time,load_kw,pv_kwh\n2025-10-26T00:00:00Z,1.5,0\n2025-10-26T01:00:00Z,2,0.5\n2025-10-26T02:00:00Z,0,0",
    "Date;Time;Load (W)\n26.10.2025;01:00;1.200,5\n26.10.2025;02:00;900\n"
    "26.10.2025;02:00;8\n26.10.2025;03:00;7",
    "time\tImport T1 kWh\tImport T2 kWh\n3/30/25 1:00 AM\t10.5\t5\n3/30/25 3:00 AM\t11\t5\n"
    "3/30/25 4:00 AM\t12\t6",
    'time,load_kwh\n"30 Mar 2025 01:00 - 30 Mar 2025 02:00","1"\n"30 Mar 2025 03:00 - 30 Mar 2025 04:00","1"',
    "entity_id,state,last_changed\nsensor.a,500,1748822400\nsensor.a,501,1748826000\nsensor.a,502,1748829600",
    "Van datum;Van tijdstip;Register;Volume;Eenheid\n12-10-2021;00:00;Afname Dag;0,1;kWh\n"
    "12-10-2021;00:15;Afname Dag;0,2;kWh\n12-10-2021;00:00;Injectie Dag;0;kWh",
]
PIECES = st.one_of(
    st.sampled_from(
        [*'0129,;\t\n"-+.:/ #Z', "", "nan", "1e308", "-1e308", "9999", "00", "kWh", "\0", "İ", "٣"]
    ),
    st.text(max_size=3),
)
OPTIONS = st.builds(
    Options,
    timezone=st.sampled_from(["Europe/Stockholm", "Asia/Kathmandu"]),
    slot_minutes=st.sampled_from([None, 15, 60]),
    date_order=st.sampled_from([None, "dmy", "ymd"]),
    decimal=st.sampled_from([None, None, "comma"]),
    readings=st.sampled_from([None, "counter", "interval"]),
    marks=st.sampled_from([None, "end"]),
)


@st.composite
def damaged(draw):
    text = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(0, 3))):
        start = len(text) - draw(st.integers(0, len(text)))
        text = text[:start] + draw(PIECES) + text[start + draw(st.sampled_from([0, 1, 1, 3, 25])) :]
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@settings(max_examples=600)
@given(damaged() | damaged() | damaged() | st.binary(max_size=60), OPTIONS)
def test_a_damaged_file_never_crashes_the_reader(tmp_path_factory, content, options):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content)
    try:
        imported = read_meter(path, options, Roles())
    except InputError as error:
        assert str(error).startswith(str(path))
        return
    values = np.array([imported.table.columns["load_kw"], imported.table.columns["pv_kw"]])
    assert not (values < 0).any() and not np.isinf(values).any() and not np.isnan(values).all()
    assert all(notice.isprintable() for notice in imported.notices)
