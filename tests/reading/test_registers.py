"""A meter as a signed sum of registers, in columns, in rows and in NEM12's blocks."""

from pathlib import Path

import pandas as pd
import pytest

from evcs_torch._errors import InputError
from evcs_torch.reading import read_meter
from evcs_torch.reading._options import ReadOptions

BERLIN = {"timezone": "Europe/Berlin"}
NEM12 = (Path(__file__).with_name("cases") / "nem12.csv").read_text()


def hourly(header, *cells):
    return [f"Time,{header}", *(f"2024-07-15 {10 + n}:00,{row}" for n, row in enumerate(cells))]


def in_rows(header, *hours):
    """Each hour has a list of rows."""
    rows = (f"2024-07-15 {10 + n}:00,{row}" for n, hour in enumerate(hours) for row in hour)
    return [f"Time,{header}", *rows]


@pytest.mark.parametrize(
    ("lines", "kw"),
    [
        (hourly("Import (kW),Export (kW)", "2,0", "1,5"), [2, -4]),
        (hourly("Bezug kWh,Einspeisung kWh", "2,0", "1,-5"), [2, -4]),
        (hourly("Netzbezug HT (kWh),Netzbezug NT (kWh)", "2,", ",3", "1,1"), [2, 3, 2]),
        (hourly("L1 (W),L2 (W),L3 (W)", "1000,2000,500", "0,0,250"), [3.5, 0.25]),
        (hourly("L1 (kW),L2 (kW),L3 (kW),Total (kW)", "1,2,3,6.5", "1,1,1,3.5"), [6.5, 3.5]),
        (hourly("Import (kWh),Export (kWh),Net (kWh)", "2,0,2", "1,5,-4"), [2, -4]),
        (hourly("A+ (kWh),A- (kWh),R+ (kvarh)", "2,0,9", "1,5,9"), [2, -4]),
        (hourly("Import (Wh),Export (kWh)", "2000,0", "1000,5"), [2, -4]),
        (hourly("1.8.0 kWh,1.8.1 kWh,1.8.2 kWh,2.8.0 kWh", "3,1,2,0", "1,0,1,2"), [3, -1]),
        (hourly("Electricity (kWh),Gas (kWh),Water (m3)", "2,30,1", "1,20,2"), [2, 1]),
        (hourly("Import T1 kWh,Import T2 kWh,L1 max W", "2,0,5000", "1,3,9000"), [2, 4]),
        (
            in_rows(
                "Read Type,Read Value (kW)",
                ["Active Import Interval,2", "Active Export Interval,0"],
                ["Active Export Interval,5", "Active Import Interval,1"],
            ),
            [2, -4],
        ),
        (
            in_rows(
                "Register,Volume,Unit",
                ["Offtake Day,2,kWh", "Injection Day,0,kWh"],
                ["Offtake Night,1,kWh", "Injection Night,5,kWh"],
            ),
            [2, -4],
        ),
        (
            in_rows(
                "Type,Usage,Unit",
                ["Electric usage,2,kWh", "Gas usage,3,m³", "Gas usage,33,kWh"],
                ["Electric usage,1,kWh", "Gas usage,2,m³", "Gas usage,22,kWh"],
            ),
            [2, 1],
        ),
        (hourly("Consumption (kWh),Feed-in tariff", "2,0.08", "1,0.08"), [2, 1]),
        (hourly("Usage (kWh),Net", "2,0.5", "1,0.25"), [2, 1]),
        (
            hourly("electricity1,electricity2,electricity1_returned", "2,0,0", "0,1,5"),
            [2, -4],
        ),
        (hourly("Supplier,Waterloo Campus (kW)", "British Gas,2", "British Gas,1"), [2, 1]),
        (["Service Address,12 Water Street", "", *hourly("kW", "2", "1")], [2, 1]),
        (hourly("Chilled water plant (kW)", "2", "1"), [2, 1]),
        (
            in_rows(
                "Register,Volume,Eenheid,Validatiestatus",
                ["Afname Dag,,kWh,Geen verbruik", "Injectie Dag,,kWh,Geen verbruik"],
                ["Afname Dag,3,kWh,Uitgelezen", "Injectie Dag,1,kWh,Uitgelezen"],
            ),
            [0, 2],
        ),
        (in_rows("Phase,kW", ["L1,1", "L2,2", "L3,3"], ["L1,1", "L2,0", "L3,1"]), [6, 2]),
    ],
)
def test_registers_add_up(meter, lines, kw):
    series = meter(lines, **BERLIN).series
    assert series.tolist() == pytest.approx(kw)
    assert series.index[0] == pd.Timestamp("2024-07-15 08:00Z")


def test_the_sum_is_said_and_a_flag_chooses_another(meter):
    lines = hourly("Import T1 (kW),Import T2 (kW),Export (kW)", "2,1,0", "1,1,5")
    said = "Took the sum 'Import T1 (kW)' + 'Import T2 (kW)' - 'Export (kW)'; --value-column"
    assert any(said in note for note in meter(lines, **BERLIN).notes)
    for formula, kw in {"Import T1 + Import T2": [3, 2], "Export - Import T1": [-2, 4]}.items():
        assert meter(lines, value_column=formula, **BERLIN).series.tolist() == kw


@pytest.mark.parametrize(
    "header",
    [
        "Office import (kW),Hall import (kW)",
        "Production (kW),Consumption (kW)",
        "Load (kW),Net load (kW)",
        "Building A (kW),Building B (kW)",
        "Power L1 (kW),PV (kW)",
        "Power L1 (kW),Heat pump (kW)",
    ],
)
def test_different_meters_are_not_added_unasked(meter, header):
    with pytest.raises(InputError, match="--value-column, which also takes a sum"):
        meter(hourly(header, "2,1", "1,1"), **BERLIN)


@pytest.mark.parametrize(
    "lines",
    [
        hourly("Gas", "2", "1"),
        hourly("Water (litres)", "2", "1"),
        hourly("Gasverbruik", "2", "1"),
        hourly("Consumption (kWh),Consumption (m3)", "22,2", "11,1"),
        hourly("Type,kWh", "Gas,2", "Gas,1"),
        ["Commodity,Gas", "", *hourly("Usage", "2", "1")],
        in_rows("Register,Volume,Eenheid", *[["Afname,11,kWh", "Afname,1,m³"]] * 2),
        hourly("Type,Usage,Units", "Natural gas usage,2,therms", "Natural gas usage,1,therms"),
    ],
)
def test_gas_or_water_is_never_a_load(meter, lines):
    with pytest.raises(InputError, match="which is not electricity"):
        meter(lines, **BERLIN)


@pytest.mark.parametrize("header", ["Import (kW),Export (kW)", "Consumption (kW),Production (kW)"])
def test_a_solar_meter_gives_what_goes_out(save, header):
    path = save(hourly(header, "0.1,0", "0,5"))
    assert read_meter([path], ReadOptions(**BERLIN), is_solar=True).series.tolist() == [0, 5]


def test_an_inverters_nights_are_zeros_and_its_outages_are_gaps(save):
    hours = pd.date_range("2024-07-15", periods=3 * 24, freq="h", tz="UTC")
    kw = pd.Series(5.0, hours).where((hours.hour >= 8) & (hours.hour < 16))
    kw["2024-07-16"] = None
    path = save(kw.rename("kW").to_csv(index_label="Time"))
    series = read_meter([path], ReadOptions(), is_solar=True).series
    assert (len(series), series.isna().sum(), series.sum()) == (72, 8, 2 * 8 * 5)


def test_of_one_quantity_at_two_resolutions_the_finer_is_read(meter):
    rows = [f"2024-07-15 10:{15 * n:02},{'-' if n else 2},0.5" for n in range(4)]
    lines = ["End Date,07/30/2024,", ",,", "Start,Usage (kWh),Usage (kWh)", *rows]
    assert meter(lines, **BERLIN).series.tolist() == [2] * 4


def test_a_row_of_facts_with_its_own_header_is_no_table(meter):
    about = ["Meter id,Type,Start date,End date,Unit", "123,Load curve,15/07/2024,16/07/2024,kW"]
    assert meter([*about, *hourly("kW", "2", "1")], **BERLIN).series.tolist() == [2, 1]


def test_a_day_of_nem12_that_is_sent_again_replaces_the_first(meter):
    stream = "200,1234567890,E1,E1,E1,,M1,{},30,"
    day = "300,20230206," + "{0}," * 48 + "A,,,20230207000000,"
    lines = [stream.format("KWH"), day.format(1), stream.format("kWh"), day.format(2), "900"]
    assert meter(lines).series.tolist() == [4] * 48


def test_nem12_keeps_its_own_clock_where_the_site_has_summer_time(meter):
    series = meter(NEM12, timezone="Australia/Sydney").series
    assert series.index[0].isoformat() == "2023-02-06T01:00:00+11:00"
    assert meter(NEM12, value_column="E1").series.sum() / 2 == pytest.approx(48)


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_nem12_reads_the_same_after_a_spreadsheet_saved_it(meter, line_end):
    saved = NEM12.replace(",", ";").replace(".", ",").replace("\n", f";;;{line_end}")
    pd.testing.assert_series_equal(meter(saved).series, meter(NEM12).series)


def test_a_second_table_ends_the_first(meter):
    lines = [*hourly("kW", "2", "1"), "", "Daily totals", "Date,kWh,Cost", "2024-07-15,3,0.9"]
    found = meter(lines, **BERLIN)
    assert found.series.tolist() == [2, 1]
    assert any("Left out a second table" in note and "row 5" in note for note in found.notes)
