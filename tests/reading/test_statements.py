import json

import pandas as pd
import pytest

from evcs_torch._errors import InputError
from evcs_torch.reading import write_sessions

OSLO = "Europe/Oslo"
STAY = "2024-07-15 08:00,2024-07-15 16:00,10"


def stated(found):
    table = found.table
    assert table["stated_departure"].dt.tz == table["departure"].dt.tz
    departures = table["stated_departure"].dt.strftime("%m-%d %H:%M").fillna("")
    return list(zip(departures, table["stated_kwh"].fillna(-1), strict=True))


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("stated_departure,stated_kwh", "2024-07-15T15:00:00Z,20"),
        ("requestedDeparture,kWhRequested", "2024-07-15 17:00,20"),
        ("Planned end,Desired energy (Wh)", "15.07.2024 17:00,20000"),
        ("Expected departure,Energy needed", "17:00,20 kWh"),
        ("Estimated end date,Estimated end time,Requested energy", "2024-07-15,5:00 PM,20000"),
    ],
)
def test_like_named_columns(sessions, names, cells):
    found = sessions([f"{names},Start,End,Energy", f"{cells},{STAY}"], timezone=OSLO)
    assert stated(found) == [("07-15 17:00", 20)]
    assert (found.table["departure"][0].hour, found.table["energy_kwh"][0]) == (16, 10)


def test_flags_settle_the_columns(sessions):
    log = [
        "Start,End,kWh,Planned departure,Expected departure,Wish",
        f"{STAY},2024-07-15 17:00,2024-07-15 18:00,20",
    ]
    unsettled = sessions(log, timezone=OSLO)
    assert "stated_departure" not in unsettled.table
    assert "--stated-departure-column" in " ".join(unsettled.notes)
    flags = {"stated_departure_column": "Expected departure", "stated_energy_column": "Wish"}
    assert stated(sessions(log, timezone=OSLO, **flags)) == [("07-15 18:00", 20)]


def test_nonsense_is_missing_and_reads_back(sessions, tmp_path):
    said = ["2024-07-15 17:00,0", "2024-07-15 07:00,20", "soon,lots", ",", "2099-01-01 10:00,-1"]
    log = ["id,Start,End,kWh,Requested departure,Requested kWh"]
    found = sessions(log + [f"{n},{STAY},{cells}" for n, cells in enumerate(said)], timezone=OSLO)
    assert stated(found) == [("07-15 17:00", -1), ("", 20), ("", -1), ("", -1), ("", -1)]
    assert sum(note.startswith("Dropped 3 stated") for note in found.notes) == 2
    write_sessions(found, tmp_path / "tidy.csv")
    lines = (tmp_path / "tidy.csv").read_text().splitlines()
    assert lines[0].endswith(",max_kw,stated_departure,stated_kwh")
    assert lines[1].endswith(",10.0,,2024-07-15T17:00:00+02:00,")
    assert lines[2].endswith(",10.0,,,20.0")
    again = sessions(tmp_path / "tidy.csv", timezone=OSLO, stated_energy_column="other")
    pd.testing.assert_frame_equal(again.table, found.table)


def test_a_stray_date_costs_only_its_own_statement(sessions):
    stay = "07/15/2024 08:00,07/15/2024 16:00"
    log = ["Start,End,kWh,Planned end", f"{stay},1,07/15/2024 17:00", f"{stay},2,15/07/2024 17:00"]
    assert stated(sessions(log, timezone=OSLO)) == [("07-15 17:00", -1), ("", -1)]


def test_unclaimed_rows_have_no_statement(sessions):
    header = "id,arrival,departure,delivered (kWh),estimated_departure,requested_energy,claimed"
    unclaimed = f"b,{STAY},2024-07-15 16:00,10,False"
    found = sessions([header, f"a,{STAY},2024-07-15 17:00,20,True", unclaimed], timezone=OSLO)
    assert stated(found) == [("07-15 17:00", 20), ("", -1)]
    assert not any(note.startswith("Dropped") for note in found.notes)
    table = sessions([header, unclaimed], timezone=OSLO).table
    assert list(table) == ["id", "arrival", "departure", "energy_kwh", "max_kw"]


def test_only_the_earliest_input_is_known_on_arrival(sessions):
    def at(hour):
        return f"Mon, 15 Jul 2024 {hour:02}:00:00 GMT"

    def stay(name, inputs):
        times = {"connectionTime": at(6), "disconnectTime": at(14), "timezone": OSLO}
        return {"sessionID": name, **times, "kWhDelivered": 10, "userInputs": inputs}

    inputs = [
        {"modifiedAt": at(made), "kWhRequested": kwh, "requestedDeparture": at(leaves)}
        for made, kwh, leaves in ((9, 50, 18), (6, 20, 15), (7, 30, 16))
    ]
    silent = stay("b", None)
    found = sessions(json.dumps([stay("a", inputs), silent]), json.dumps([silent]))
    assert stated(found) == [("07-15 17:00", 20), ("", -1)]


@pytest.mark.parametrize("name", ["Requested energy (kWh)", "kWhRequested", "stated_kwh"])
def test_a_request_is_never_the_energy_delivered(sessions, name):
    log = [f"arrival,departure,{name}", STAY]
    with pytest.raises(InputError, match=r"only a requested energy.*--energy-column"):
        sessions(log, timezone=OSLO)
    table = sessions(log, timezone=OSLO, energy_column=name).table
    assert table["energy_kwh"][0] == 10
    assert "stated_kwh" not in table


@pytest.mark.parametrize("name", ["stated_departure", "Planned end", "Desired departure"])
def test_a_stated_departure_is_the_true_one_only_for_want_of_any_other(sessions, name):
    plan = sessions([f"arrival,{name},kWh", STAY], timezone=OSLO)
    assert plan.table["departure"][0].hour == 16 and "stated_departure" not in plan.table
    assert any(note.startswith(f"Took '{name}' for the true departure") for note in plan.notes)
    found = sessions([f"arrival,{name},kWh,Duration (h)", f"{STAY},2"], timezone=OSLO)
    assert (found.table["departure"][0].hour, stated(found)) == (10, [("07-15 16:00", -1)])
