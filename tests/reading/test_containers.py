"""The same three prices, in every container and as people save them."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from evcs_torch._errors import InputError

TIMES = pd.date_range("2024-01-15", periods=3, freq="h", tz="Europe/Oslo")
VALUES = [10.5, -20.0, 1234.5]
FRAME = pd.DataFrame({"time": TIMES, "price": VALUES})
BODY = "".join(f"2024-01-15 0{hour}:00,{price}\n" for hour, price in enumerate(VALUES))
CSV = "Time,Price (€/MWh)\n" + BODY
ROWS = [[t.tz_localize(None).to_pydatetime(), v] for t, v in zip(TIMES, VALUES, strict=True)]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    **{
        codec: CSV.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "Cyrillic": ("Отчёт: цены электроэнергии\nTime,Price\n" + BODY).encode("cp1251"),
    "old Mac lines": CSV.replace("\n", "\r"),
    "Windows lines": CSV.replace("\n", "\r\n"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", " | "),
    "sep line": "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
    "titles and totals": "Report, 2024\nExported:,2024-02-01\n,\n" + CSV + ",\n\nTotal,1225\n",
    "units row": "Time,Price\n,ct/kWh\n"
    "2024-01-15 00:00,1.05\n2024-01-15 01:00,-2\n2024-01-15 02:00,123.45",
    "pasted twice": CSV + CSV,
    "no header": BODY,
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip in zip": zipped(readme="Prices, hourly.", logo=b"\x89PNG\0", a=zipped(b=CSV)),
    "Parquet": FRAME.set_index("time").to_parquet(),
    **{
        f"JSON {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("records", "columns", "index", "split", "table", "values")
    },
    "JSON lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "JSON by time": json.dumps({t.isoformat(): v for t, v in zip(TIMES, VALUES, strict=True)}),
    "worksheets": workbook(
        Notes=[["About"], ["Version", 2]],
        Late=[[], [None, "Prices"], [None, "Time", "Price"], [None, *ROWS[2]]],
        Early=[["time", "price"], *ROWS[:2]],
    ),
    "dates and times": workbook(
        A=[
            ["Date", "Time", "Price"],
            *([date(2024, 1, 15), time(h), v] for h, v in enumerate(VALUES)),
        ]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(prices, form):
    series = prices(FORMS[form], timezone="Europe/Oslo").series
    assert [t.isoformat() for t in series.index] == [t.isoformat() for t in TIMES]
    assert series.tolist() == VALUES


def test_parquet_keeps_its_own_zone(prices):
    assert str(prices(FORMS["Parquet"]).series.index.tz) == "Europe/Oslo"


def test_folder(prices, save, tmp_path):
    save(CSV), save("notes", "README")
    assert prices(tmp_path, timezone="UTC").series.tolist() == VALUES


def test_a_worksheet_for_each_node(prices):
    book = workbook(ME=[["Time", "LMP"], *ROWS], VT=[["Time", "LMP"], *([t, 7] for t, _ in ROWS)])
    with pytest.raises(InputError, match="--node: 'ME', 'VT'"):
        prices(book, timezone="UTC")
    assert prices(book, timezone="UTC", node="VT").series.tolist() == [7, 7, 7]


def test_names_under_merged_cells(prices):
    top = [
        ["Delivery Start (CET)", "NO1", None, "NO2", None],
        [None, *["Price (EUR)", "Volume"] * 2],
    ]
    book = workbook(A=[*top, *([t, 1, 2, v, 3] for t, v in ROWS)])
    assert prices(book, node="NO2").series.tolist() == VALUES


def test_a_workbook_duration_over_a_day(sessions):
    rows = [["Start", "Duration", "kWh"], [datetime(2024, 1, 15, 8), timedelta(hours=26.5), 1.234]]
    (stay,) = sessions(workbook(A=rows), timezone="UTC").table.itertuples()
    assert (str(stay.departure), stay.energy_kwh) == ("2024-01-16 10:30:00+00:00", 1.234)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        ("time,price\n", "no rows"),
        (b"\x89PNG\0\0\1", "not CSV"),
        ("<html><table></table></html>", "HTML"),
        ('[{"time": ', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        (FORMS["gzip"][:30], "damaged"),
        (FORMS["zip in zip"][:60], "damaged"),
        (FORMS["Parquet"][:100], "damaged"),
        (zipped(**{"xl/workbook.xml": "<"}), "damaged"),
        (zipped(a=zipped(b=zipped(c=zipped(d=CSV)))), "archives deep"),
        (
            "time,price,note\n"
            + BODY.replace("\n", ",x\n")
            + '2024-01-15 03:00,1,"x\n'
            + BODY.replace("\n", ",x\n"),
            "row 5.*quote",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_broken_files(prices, content, message):
    with pytest.raises(InputError, match=message):
        prices(content, timezone="UTC")


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_FILE_BYTES", 50, CSV),
        ("MAX_FILE_BYTES", 5000, gzip.compress(CSV.encode() * 100)),
        ("MAX_UNPACKED_BYTES", 5000, zipped(a=CSV * 40, b=CSV * 40)),
        ("MAX_JSON_BYTES", 50, FORMS["JSON records"]),
        ("MAX_CELLS", 5, FORMS["Parquet"]),
        ("MAX_WORKSHEET_CELLS", 11, FORMS["dates and times"]),
        ("MAX_COLUMNS", 1, CSV),
        ("MAX_INTERVALS", 2, CSV),
    ],
    ids=lambda value: value if str(value).startswith("MAX") else "",
)
def test_limits(prices, monkeypatch, limit, value, content):
    monkeypatch.setattr(f"evcs_torch.reading._limits.{limit}", value)
    with pytest.raises(InputError, match=f"the limit is {value:,}"):
        prices(content, timezone="UTC")


CELLS = st.sampled_from(
    [
        *("2024-01-15 08:00", "2024-01-15 09:00", "2024-01-15T10:00Z", "01/02/2024", "9999-12-31"),
        *("08:00", "25:61", "1", "24", "1,5", "-3.5", "1e999", "45306", "", "x", "PST", "é"),
    ]
)
NAMES = st.sampled_from(
    [
        "time",
        "date",
        "hour",
        "interval",
        "price",
        "node",
        "start",
        "end",
        "kwh",
        "duration",
        "tz",
        "id",
    ]
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(NAMES, min_size=2, max_size=4),
    st.lists(st.lists(CELLS, min_size=4, max_size=4), max_size=4),
)
def test_any_table_gives_a_valid_result_or_a_message(prices, sessions, names, rows):
    lines = [";".join(row[: len(names)]) for row in (names, *rows)]
    for read, is_valid in (
        (prices, lambda read: read.series.index.is_unique and read.series.notna().any()),
        (sessions, lambda read: (read.table["departure"] > read.table["arrival"]).all()),
    ):
        try:
            assert is_valid(read(lines, timezone="Europe/Oslo"))
        except InputError as error:
            assert "\n" not in str(error)
