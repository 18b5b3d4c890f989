import json

import pandas as pd
import pytest

from evcs_torch._errors import InputError

LA = {"timezone": "America/Los_Angeles"}
# Each is one stay: 2019-07-15 22:30 to 06:15 the next day in Los Angeles, with 12.5 kWh.
LOGS = {
    "ChargePoint": ({}, [
        "Station Name,MAC Address,Start Date,Start Time Zone,End Date,End Time Zone,"
        "Transaction Date (Pacific Time),Total Duration (hh:mm:ss),Charging Time (hh:mm:ss),"
        "Energy (kWh),GHG Savings (kg),Port Number,Fee,Ended By,Plug In Event Id,User ID",
        "CITY / HALL #1,000D:6F00,7/15/2019 22:30,PDT,7/16/2019 6:15,PDT,7/16/2019 6:16,7:45:00,"
        "2:00:00,12.5,5.25,2,0,Plug Out at Vehicle,3,3284",
    ]),
    "ElaadNL": (LA, [
        "TransactionId;ChargePoint;Connector;UTCTransactionStart;UTCTransactionStop;StartCard;"
        "ConnectedTime;ChargeTime;TotalEnergy;MaxPower",
        "3261657;e2d1;1;2019-07-16 05:30:00;2019-07-16 13:15:00;c0ff;7,75;2,1;12,5;9,818",
    ]),
    "UK chargepoints": (LA, [
        "ChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,Energy,PluginDuration",
        "1,AN1,2019-07-15,22:30:00,2019-07-16,06:15:00,12.5,7.75",
    ]),
    "Perth": (LA, [
        "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Site,Model",
        "1,5028,1,2019-07-15T00:00:00,22:30,2019-07-16T00:00:00,06:15,12.5,Mill,APT 7kW",
    ]),
    "French": (LA, [
        "Borne;Date de début;Date de fin;Durée (min);L'énergie (Wh)",
        "FR*1;15/07/2019 22:30;16/07/2019 06:15;465;12500",
    ]),
    "German": (LA, [
        "Ladepunkt;Startzeit;Ladedauer;Standzeit Dauer;Verbrauch [kWh];Kosten",
        "A;15.07.2019 22:30 Uhr;2 Std. 5 Min.;7 Std. 45 Min.;12,5;4,10 €",
    ]),
    "ACN": ({}, json.dumps({"_meta": {"site": "x"}, "_items": [{
        "connectionTime": "Tue, 16 Jul 2019 05:30:00 GMT",
        "disconnectTime": "Tue, 16 Jul 2019 13:15:00 GMT",
        "doneChargingTime": "Tue, 16 Jul 2019 07:00:00 GMT",
        "kWhDelivered": 12.5,
        "timezone": "America/Los_Angeles",
        "userInputs": [{"kWhRequested": 40, "requestedDeparture": "Tue, 16 Jul 2019 09:00:00 GMT"}],
    }]})),
    "ACN as a table": ({}, [
        ",arrival,departure,requested_energy (kWh),delivered_energy (kWh),station_id,session_id,"
        "estimated_departure,claimed",
        "0,2019-07-15 22:30:00-07:00,2019-07-16 06:15:00-07:00,40.0,12.5,CA-1,2_39_2019-07-16 "
        "05:30:00.1,2019-07-16 05:00:00-07:00,True",
    ]),
    "workplace study": (LA, [
        "sessionId,kwhTotal,dollars,created,ended,startTime,endTime,chargeTimeHrs,weekday,userId",
        "13,12.5,0,0019-07-15 22:30:00,0019-07-16 06:15:00,22,6,7.75,Mon,35",
    ]),
    "plugging beside charging": (LA, [
        "Charge Start,Charge End,Connection Start,Connection End,kWh,Price per kWh",
        "2019-07-15 23:00,2019-07-16 01:00,2019-07-15 22:30,2019-07-16 06:15,12.5,0.3",
    ]),
    "meter readings": (LA, [
        "start_timestamp,stop_timestamp,meterStart (Wh),meterStop (Wh)",
        "1563255000,1563282900,1000,13500",
    ]),
    "one date, two times": (LA, ["Date,Time in,Time out,kWh", "15 Jul 2019,10:30 PM,6:15 AM,12.5"]),
    "range of times": (LA, ["Date,Time,kWh", "2019-07-15,22:30-06:15,12.5"]),
    "range of stamps": (LA, ["Period,kWh", "2019-07-15 22:30 - 2019-07-16 06:15,12.5"]),
    "stay beside the end of charging": (LA, [
        "Start,Charge End,Total Duration (h),Energy/kWh,EUR/kWh",
        "Mo. 15.07.2019 22:30,Di. 16.07.2019 01:00,7.75,12.5,0.3",
    ]),
    "hours": (LA, ["Start,Duration (h),Energy", "2019-07-15 22:30,7.75,12.5 kWh"]),
    "colons": (LA, ["Date,Time,Duration,kWh", "2019-07-15,22:30,7:45,12.5"]),
    "ISO duration": (LA, ["plugged_in_at,duration,energy_wh", "2019-07-15 22:30,PT7H45M,12500"]),
    "connected time": (LA, ["Date,Start,Connected Time,kWh", "2019-07-15,22:30,07:45:00,12.5"]),
    "capitals": (LA, ["STARTTIME,ENDTIME,TOTALKWH", "2019-07-15 22:30,2019-07-16 06:15,12.5"]),
}  # fmt: skip
HEADER = "id,start,end,kwh"


@pytest.mark.parametrize("name", LOGS)
def test_layout(sessions, name):
    options, content = LOGS[name]
    (stay,) = sessions(content, **options).table.itertuples()
    assert stay.arrival.isoformat() == "2019-07-15T22:30:00-07:00"
    assert stay.departure.isoformat() == "2019-07-16T06:15:00-07:00"
    assert stay.energy_kwh == 12.5
    assert stay.max_kw == 9.818 if name == "ElaadNL" else pd.isna(stay.max_kw)


def test_every_dropped_row_is_counted_under_one_reason(sessions):
    day = "2024-01-15T"
    read = sessions(
        [
            HEADER,
            f"b,{day}09:00Z,{day}10:00Z,7",
            f"a,{day}08:00Z,{day}10:00Z,5",
            f"a,{day}08:00Z,{day}10:00Z,5",
            f"c,{day}08:00Z,,5",
            f"d,{day}08:00Z,1970-01-01T00:00Z,0",
            f"e,1970-01-01T00:00Z,{day}08:00Z,5",
            f"f,{day}08:00Z,{day}10:00Z,0",
            f"g,{day}08:00Z,{day}10:00Z,-1",
            f"h,{day}08:00Z,{day}10:00Z,NA",
            "Total,,,21",
        ]
    )
    assert read.table["id"].tolist() == ["a", "b"]
    assert (
        "Dropped 8 of 10 rows: 1 with no arrival time, 1 with no departure time, 1 dated before "
        "2000, 1 not ending after the start, 1 with no energy stated, 1 with zero energy, 1 with "
        "negative energy, 1 repeating an earlier row."
    ) in read.notes


@pytest.mark.parametrize(
    ("header", "first", "second", "kept"),
    [
        ("arrival,departure,energy_kwh", "08:00Z,{}10:00Z,5", "08:00Z,{}10:00Z,5", 2),
        ("start,end,kwh", "08:01:07Z,{}10:00Z,5", "08:01:07Z,{}10:00Z,5", 1),
        ("start,end,kwh,station", "08:01Z,{}10:00Z,5,A", "08:01Z,{}10:00Z,5,B", 2),
        ("start,end,kwh,id", "08:01Z,{}10:00Z,5,A", "08:02Z,{}10:00Z,5,A", 2),
    ],
)
def test_twins_are_told_from_repeated_rows(sessions, header, first, second, kept):
    day = "2024-01-15T"
    table = sessions([header, day + first.format(day), day + second.format(day)]).table
    assert table["id"].nunique() == len(table) == kept


def test_stays_across_changes_of_the_clocks(sessions):
    lines = [
        HEADER,
        "spring,2024-03-09 22:00,2024-03-10 06:00,5",
        "skipped,2024-03-10 02:30,2024-03-10 04:00,5",
        "autumn,2024-11-02 22:00,2024-11-03 06:00,5",
        "repeated,2024-11-03 01:45,2024-11-03 01:15,5",
    ]
    read = sessions(lines, **LA)
    hours = (read.table["departure"] - read.table["arrival"]) / pd.Timedelta(hours=1)
    assert hours.tolist() == [7, 0.5, 9, 0.5]
    assert any("missing 2024-03-11 to 2024-11-01" in note for note in read.notes)


def test_utc_stamps_beside_a_column_of_local_zones(sessions):
    lines = [
        "Start,Start Zone Time Zone,End,kWh",
        "2018/01/12 15:00:00+00,MST,2018/01/12 17:00:00+00,5",
        "2018/07/12 15:00:00+00,MDT,2018/07/12 17:00:00+00,5",
    ]
    assert sessions(lines).table["arrival"].dt.hour.tolist() == [8, 9]


def test_a_summer_label_all_year_names_the_zone_and_not_the_offset(sessions):
    lines = ["Start,Timezone,End,kWh", "2018-01-12 08:00,MDT,2018-01-12 17:00,5"]
    assert sessions(lines).table["arrival"][0].isoformat() == "2018-01-12T08:00:00-07:00"


def test_site_filter(sessions):
    lines = ["Station Name,start,end,kwh"] + [
        f"{name},2024-01-15T08:00Z,2024-01-15T09:00Z,{kwh}"
        for name, kwh in (("Hall 1", 1), ("Hall 2", 2), ("Mill", 4))
    ]
    assert any("3 places" in note for note in sessions(lines).notes)
    assert sessions(lines, site="mill").table["energy_kwh"].sum() == 4
    assert sessions(lines, site="Hall*").table["energy_kwh"].sum() == 3
    with pytest.raises(InputError, match=r"no site 'Pier'.*'Hall 1', 'Hall 2', 'Mill'"):
        sessions(lines, site="Pier")


@pytest.mark.parametrize(
    ("first", "last"), [("2023-09-01", "2023-10-31"), ("2023-01-01", "2023-12-30")]
)
def test_swapped_days_and_months_do_not_pass(sessions, first, last):
    def turned(time):
        return time.strftime("%Y-%d-%m %H:%M" if time.day <= 12 else "%Y-%m-%d %H:%M")

    arrivals = pd.date_range(f"{first} 20:00", f"{last} 20:00")
    lines = ["start,end,kwh"] + [
        f"{turned(a)},{turned(a + pd.Timedelta('9h'))},5" for a in arrivals
    ]
    with pytest.raises(InputError, match=r"day and month look swapped.*--swapped-dates"):
        sessions(lines, timezone="UTC")
    table = sessions(lines, timezone="UTC", swapped_dates="repair").table
    assert list(table["arrival"].dt.tz_localize(None)) == list(arrivals)


@pytest.mark.parametrize(
    ("header", "cells", "message", "answer"),
    [
        ("start,duration,kwh", "90,5", "--duration-unit", {"duration_unit": "min"}),
        ("start,minutes,energy", "90,5000", "--energy-unit", {"energy_unit": "Wh"}),
        ("start,minutes,juice", "90,5", "--energy-column.*'juice'", {"energy_column": "juice"}),
        (
            "start,minutes,AC kWh,DC kWh",
            "90,5,4",
            "'AC kWh', 'DC kWh'",
            {"energy_column": "ac kwh"},
        ),
        (
            "start,gone,kwh",
            "2024-01-15T09:30Z,5",
            "--departure-column",
            {"departure_column": "gone"},
        ),
        (
            "a,b,kwh",
            "2024-01-15T09:30Z,5",
            "--arrival-column",
            {"arrival_column": "a", "departure_column": "b"},
        ),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(sessions, header, cells, message, answer):
    lines = [header, f"2024-01-15T08:00Z,{cells}"]
    with pytest.raises(InputError, match=message):
        sessions(lines)
    (stay,) = sessions(lines, **answer).table.itertuples()
    assert (stay.arrival.hour, f"{stay.departure:%H:%M}", stay.energy_kwh) == (8, "09:30", 5)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, "a,2024-01-15 08:00,2024-01-15 09:00,5"], "--timezone"),
        ([HEADER, "a,2024-01-15T08:00Z,2024-01-15T09:00Z,0"], "No row.*1 with zero energy"),
        ([HEADER, *(f"{y},{y}-01-15T08:00Z,{y}-01-15T09:00Z,5" for y in (2001, 2099))], "98 years"),
        (["time,price", "2024-01-15T08:00Z,5"], "no departure"),
    ],
)
def test_refusals(sessions, lines, message):
    with pytest.raises(InputError, match=message):
        sessions(lines)


def test_too_many_vehicles_at_once(sessions, monkeypatch):
    monkeypatch.setattr("evcs_torch.reading._limits.MAX_VEHICLES_AT_ONCE", 2)
    lines = [HEADER, *(f"{n},2024-01-15T0{n}:00Z,2024-01-15T0{n + 2}:00Z,5" for n in range(5))]
    assert len(sessions(lines).table) == 5
    with pytest.raises(InputError, match="3 vehicles plugged in at once"):
        sessions([*lines, "x,2024-01-15T01:30Z,2024-01-15T01:45Z,5"])


@pytest.mark.parametrize(
    ("header", "cells"), [("energy", ["12 kWh", "500 Wh"]), ("energy,unit", ["12,kWh", "500,Wh"])]
)
def test_each_row_can_state_its_unit(sessions, header, cells):
    lines = [f"start,minutes,{header}", *(f"2024-01-15T08:00Z,90,{cell}" for cell in cells)]
    assert sessions(lines).table["energy_kwh"].tolist() == [12, 0.5]


@pytest.mark.parametrize(
    ("unit", "kwh"),
    [("K Wh", 5), ("kW-h", 5), ("kilowatt hours", 5), ("watt_hours", 0.005), ("M Wh", 5000)],
)
def test_spellings_of_a_unit(sessions, unit, kwh):
    lines = [f"start,minutes,Energy ({unit})", "2024-01-15T08:00Z,90,5"]
    assert sessions(lines).table["energy_kwh"].tolist() == [kwh]


def test_stays_that_all_end_at_midnight(sessions):
    table = sessions([HEADER, "a,2024-01-15 08:00,2024-01-16 00:00,5"], timezone="UTC").table
    assert table["departure"][0] == pd.Timestamp("2024-01-16T00:00Z")


def test_a_log_can_have_a_clock_of_its_own(sessions):
    lines = ["Start,End,kWh", "2023-06-05 06:00,2023-06-05 14:00,10"]
    table = sessions(lines, timezone="Europe/Oslo", log_timezone="UTC").table
    assert table.arrival[0].isoformat() == "2023-06-05T08:00:00+02:00"
    assert table.departure[0].isoformat() == "2023-06-05T16:00:00+02:00"


@pytest.mark.parametrize(
    ("place", "other", "stays"),
    [
        ("Charger", "A", 1),
        ("Charger", "B", 2),
        ("Station Name", "A", 1),
        ("Comment", "A", 2),
        ("Charger,Port", "A,2", 2),
    ],
)
def test_equal_stays_under_other_ids_are_one_at_the_same_charger(sessions, place, other, stays):
    stay = "2023-06-05 06:01:12,2023-06-05 14:20:47,10.123"
    first = "A,1" if "," in place else "A"
    lines = [f"Session ID,Start,End,kWh,{place}", f"7,{stay},{first}", f"8,{stay},{other}"]
    assert len(sessions(lines, timezone="UTC").table) == stays


@pytest.mark.parametrize(
    ("column", "flag"),
    [
        ("Power (kW)", "--power-column"),
        ("User e-mail", "--driver-column"),
        ("Charge point", "--charger-column"),
    ],
)
def test_a_likely_column_that_is_not_read_is_named(sessions, column, flag):
    rows = [f"2023-06-0{day} 06:01,2023-06-0{day} 14:20,10,{day}" for day in (5, 6, 7)]
    notes = sessions([f"Start,End,kWh,{column}", *rows], timezone="UTC").notes
    assert any(f"{flag} '{column}'" in note for note in notes)
