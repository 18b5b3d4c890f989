"""Which column names the driver, and what becomes of its cells."""

import pytest

from evcs_torch import InputError
from evcs_torch.reading import write_sessions

TIMES = ("2024-03-01T08:00Z,2024-03-01T12:00Z,5", "2024-03-02T08:00Z,2024-03-02T12:00Z,6")


def log(header, *cells):
    return [f"Start,End,kWh,{header}", *map(",".join, zip(TIMES, cells, strict=True))]


@pytest.mark.parametrize(
    "name", ["driver", "User_ID", "userID", "RFID", "idTag", "Card number", "VIN", "Vehicle ID"]
)
def test_a_column_that_names_a_driver_is_taken_and_named(sessions, name):
    result = sessions(log(name, "007", "b"))
    assert result.table.driver.tolist() == ["007", "b"]
    assert any(f"driver from '{name}'" in note for note in result.notes)
    assert "The log names 2 driver(s), in 2 stays." in result.notes


@pytest.mark.parametrize("name", ["User type", "Vehicle model", "Driver postal code", "Card fee"])
def test_a_column_that_only_describes_drivers_is_not(sessions, name):
    assert "driver" not in sessions(log(name, "a", "b")).table


def test_one_name_for_all_names_nobody(sessions):
    assert "driver" not in sessions(log("User_ID", "user", "user")).table


def test_a_person_comes_before_a_card_unless_the_user_says_otherwise(sessions):
    lines = log("Card,User,Flat", "c1,ann,1A", "c2,bo,2B")
    assert sessions(lines).table.driver.tolist() == ["ann", "bo"]
    assert sessions(lines, driver_column="flat").table.driver.tolist() == ["1A", "2B"]
    with pytest.raises(InputError, match="--driver-column"):
        sessions(lines, driver_column="Tenant")


@pytest.mark.parametrize("nobody", ["", "NA", "Anonymous", "guest"])
def test_a_stay_may_name_nobody(sessions, nobody):
    assert sessions(log("driver", nobody, "b")).table.driver.tolist() == ["", "b"]
    assert "driver" not in sessions(log("User", nobody, nobody)).table


def test_of_two_exports_the_one_that_names_the_driver_fills_the_other(sessions):
    plain = ["Start,End,kWh", *TIMES]
    assert sessions(plain, log("User", "a", "b")).table.driver.tolist() == ["a", "b"]


def test_a_tidy_file_keeps_its_drivers_as_text(sessions, tmp_path):
    write_sessions(sessions(log("driver", "=1+1", "")), tmp_path / "tidy.csv")
    header, first, _ = (tmp_path / "tidy.csv").read_text().splitlines()
    assert header.endswith(",driver") and first.endswith(",'=1+1")
    assert sessions(tmp_path / "tidy.csv").table.driver.tolist() == ["=1+1", ""]


@pytest.mark.parametrize(
    ("name", "cells"),
    [("Customer", "aaaaaa"), ("User ID", "a-----"), ("Tag", "uvwxyz"), ("Member", "ynynyn")],
)
def test_a_column_that_says_little_yields_to_a_card(sessions, name, cells):
    rows = [
        f"2024-03-0{day}T08:00Z,2024-03-0{day}T12:00Z,5,{cells[day - 1]},{day}"
        for day in range(1, 7)
    ]
    assert sessions([f"Start,End,kWh,{name},RFID", *rows]).table.driver.tolist() == list("123456")
