"""The same table, saved in many ways."""

import zipfile
from datetime import datetime, time

import openpyxl
import pytest
from numpy import nan

from airobe_core.errors import InputError
from airobe_core.slots import Slots
from airobe_core.tables import sheet, workbook
from airobe_core.tables.standard import read_history
from support.tables import assert_table, read_text, rows

HEADER = "time,load_kw,pv_kw\n"
ROWS = ["2025-06-02T10:00:00Z,1.5,0\n", "2025-06-02T11:00:00Z,0,2.25\n", "2025-06-02T12:00:00Z,3,1\n"]
BODY = "".join(ROWS)
PLAIN = HEADER + BODY
HOURS = [1748858400 + 3600 * hour for hour in range(3)]

SAME = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "windows code page": ("Mätare på gården\n" + PLAIN).encode("cp1252"),
    "cyrillic code page": ("Счётчик\n" + PLAIN).encode("cp1251"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": PLAIN.replace("1.5", '"1,5"').replace("2.25", '"2,25"'),
    "titles": "sep=,\nExported,2025-07-01 08:00\n\n" + PLAIN,
    "empty rows and comments": HEADER + "\n" + ROWS[0] + ",,\n  \n# checked\n" + "".join(ROWS[1:]) + ",,\n",
    "header case and spacing": " Time , Load (kW) ,PV [KW]\n" + BODY,
    "row of units": "time,load,pv\n,kW,kW\n" + BODY,
    "total": PLAIN + "Total,4.5,3.25\n",
    "shuffled": HEADER + ROWS[2] + ROWS[0] + ROWS[1],
    "joined with itself": PLAIN + "\ufeff" + PLAIN,
    "trailing delimiter": PLAIN.replace("\n", ",\n"),
    "another column": PLAIN.replace("\n", ',"a, b\nc"\n').replace('pv_kw,"a, b\nc"', "pv_kw,note"),
}


def history(tmp_path, content):
    path = tmp_path / "site.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_history(path, Slots(60, "UTC"))


def assert_plain(table):
    assert_table(table, "2025-06-02T10:00Z", 60, load_kw=[1.5, 0, 3], pv_kw=[0, 2.25, 1])


@pytest.mark.parametrize("name", SAME)
def test_reads_the_same_however_it_was_saved(tmp_path, name):
    assert_plain(history(tmp_path, SAME[name]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "the file is empty"),
        (HEADER, "no values"),
        (BODY, "Use the header time,load_kw,pv_kw"),
        (PLAIN.replace("load_kw", "laod_kw"), "no column holds load_kw.*'laod_kw'"),
        (PLAIN.replace("pv_kw", "solar_kw"), "no pv_kw, but has 'solar_kw'"),
        (PLAIN.replace("pv_kw", "load_w"), "could each be load_kw"),
        (PLAIN.replace("load_kw", "load"), "no unit.*--unit.*airobe import meter"),
        (PLAIN.replace("1.5", "1,5"), "line 2: has more cells"),
        (PLAIN.replace("1.5", '"1.5'), "line 2: a quote is never closed"),
        (PLAIN.replace("2.25", "#DIV/0!"), "line 3, 'pv_kw': '#DIV/0!' is not a number"),
        (PLAIN.replace("2.25", "inf"), "line 3, 'pv_kw': 'inf' is not a number"),
        (PLAIN.replace("2.25", "1e30"), "line 3, 'pv_kw'.*outside"),
        (PLAIN.replace("2025-06-02T11:00:00Z", ""), "line 3: the time is missing"),
        (PLAIN.replace("06-02T12", "06-31T12"), "line 4.*no date and time"),
        (PLAIN.replace("T12:00:00Z", "T12:00:00"), "line 4.*no zone, unlike other rows"),
        (PLAIN.replace("2025-06-02T12", "2125-06-02T12"), "line 4.*30 years"),
        (PLAIN + ROWS[0].replace("1.5", "9"), "line 5.*is 9.*but 1.5 on line 2"),
        (HEADER + "2025-06-02,1,0\n2025-06-03,1,0\n2025-06-04,2,0", "24 h apart"),
        (PLAIN.replace("1.5", "1\0"), "line 2: holds binary data"),
        (b"\xd0\xcf\x11\xe0 old", "old or locked Excel file"),
        (b"PK\x03\x04 cut short", "damaged xlsx"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=rf"site\.csv.*{words}"):
        history(tmp_path, content)


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234", "0,5", "7"], {}, [1.234, 0.5, 7]),
        (["1.234", "2.000,5", "7"], {}, [1234, 2000.5, 7]),
        (["1,234", "2,000.5", "7"], {}, [1234, 2000.5, 7]),
        (["1 234,5", "1'000", "1\u00a0000"], {}, [1234.5, 1000, 1000]),
        (["\u22121.5", "(2)", "3-"], {}, [-1.5, -2, -3]),
        (["0", "n/a", "1E-1"], {}, [0, nan, 0.1]),
        (["1,5 kW", "", "2 kW"], {}, [1.5, nan, 2]),
        (["1.234", "987", "2.000"], {"decimal": "comma"}, [1234, 987, 2000]),
        (["1.234", "987", "2.000"], {"decimal": "point"}, [1.234, 987, 2]),
    ],
)
def test_spellings_of_numbers(tmp_path, cells, options, values):
    table = read_text(tmp_path, rows("time;load kW", HOURS, cells, ";"), **options).table
    assert_table(table, "2025-06-02T10:00Z", 60, load_kw=values)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["1.234", "987", "2.000"], "--decimal"),
        (["1,234", "0.5", "0,5"], "--decimal"),
        (["1 W", "2 W", "3 W"], "is in kW, but its cells say 'W'"),
        (["1 kW", "2 W", "3 kW"], "'2 W' is not a number"),
        (["1,2,3", "1", "1"], "not a number"),
    ],
)
def test_doubtful_numbers_are_refused(tmp_path, cells, words):
    with pytest.raises(InputError, match=words):
        read_text(tmp_path, rows("time;load kW", HOURS, cells, ";"))


def save_workbook(path, *sheets):
    book = openpyxl.Workbook()
    for content in sheets:
        worksheet = book.create_sheet()
        for row in content:
            worksheet.append(row)
    book.save(path)
    return path


DAY = datetime.fromisoformat("2025-06-02")
SPLIT_TIMES = [
    ["Date", "Time", "Load kW", "PV kW"],
    [DAY, time(10), 1.5, 0],
    [],
    [DAY, time(11), 0, 2.25],
    [DAY, time(12), 3, 1],
]


def test_finds_the_table_in_a_workbook(tmp_path):
    assert_plain(read_history(save_workbook(tmp_path / "a.xlsx", [["Notes"]], SPLIT_TIMES), Slots(60, "UTC")))


def test_a_workbook_s_numbers_and_rounded_times_are_exact(tmp_path):
    content = [["time", "load_kw"], [DAY.replace(minute=59, second=59, microsecond=997_000), 1.234]]
    table = read_history(save_workbook(tmp_path / "a.xlsx", content), Slots(60, "UTC"))
    assert_table(table, "2025-06-02T01:00Z", 60, load_kw=[1.234], pv_kw=[0])


def test_two_tables_in_a_workbook_are_refused(tmp_path):
    with pytest.raises(InputError, match="keep one"):
        read_history(save_workbook(tmp_path / "a.xlsx", SPLIT_TIMES, SPLIT_TIMES), Slots(60, "UTC"))


def test_files_past_the_limits_are_refused(tmp_path):
    path = tmp_path / "big.csv"
    with path.open("wb") as file:
        file.truncate(sheet.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_history(path, Slots(60, "UTC"))
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        history(tmp_path, HEADER + "1\n" * 2_001_000)
    with pytest.raises(InputError, match="limit of 500 columns"):
        history(tmp_path, "a," * 501 + PLAIN)


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1_000_000)
    path = save_workbook(tmp_path / "a.xlsx", SPLIT_TIMES)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(1_000_000))
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_history(path, Slots(60, "UTC"))


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    history(tmp_path, PLAIN)
    with pytest.raises(InputError, match=r"no such file; did you mean site\.csv"):
        read_history(tmp_path / "Site.csv", Slots(60, "UTC"))
