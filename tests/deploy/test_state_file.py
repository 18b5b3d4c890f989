"""The state file itself, and `evcs state`."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from live_site import car
from regulars import garage, regulars_log
from served import Kept
from tiny_runs import refusal

import evcs_torch
from evcs_torch.cli._main import main
from evcs_torch.deploy._memory._file import StateFile
from evcs_torch.deploy._memory._readings import Readings

NOW = pd.Timestamp("2024-04-02T18:00Z")


@pytest.fixture(scope="module")
def planner(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planner")
    return evcs_torch.train(garage(folder), "planner", out=folder / "run", habits=True)


def evcs_state(*arguments):
    assert main(["state", *map(str, arguments)]) == 0


def all_bytes(path):
    return b"".join(each.read_bytes() for each in path.parent.glob(f"{path.name}*"))


def test_a_filled_driver_waits_for_the_night_until_forgotten(planner, tmp_path, capsys):
    path, log = tmp_path / "site.db", regulars_log(30)
    log.to_csv(tmp_path / "log.csv", index=False)
    service = Kept(planner, path)  # it is running all along

    def kw(minutes, name):
        now = NOW + pd.Timedelta(minutes=minutes)
        return service(now, [car(name, None, None, delivered_kwh=0, driver="owl-1")])["kw"][name]

    assert kw(0, "A") == 8
    evcs_state("fill", path, "--sessions", tmp_path / "log.csv")
    assert "drivers: 4" in capsys.readouterr().out and kw(1, "A") == 0
    hashed = service.file.hash_of("owl-1").encode()
    a_stay = (
        np.float64(log.arrival[0].value // 1000).tobytes()
        + np.float64(log.departure[0].value // 1000).tobytes()
    )
    assert hashed in all_bytes(path) and a_stay in all_bytes(path) and b"owl" not in all_bytes(path)

    evcs_state("forget", path, "owl-1")
    assert "Erased 30 stay(s)" in capsys.readouterr().out
    assert hashed not in all_bytes(path) and a_stay not in all_bytes(path)
    assert kw(2, "A") == 8 and kw(10, "B") == 8
    assert service.file.driver_count() == 3  # the stay that was going on is not kept either
    assert path.stat().st_mode & 0o077 == 0


def test_prices_and_meters_are_filled_as_evcs_data_reads_them(tmp_path, capsys):
    (tmp_path / "p.csv").write_text(
        "Zeit;Preis (ct/kWh)\n15.01.2024 00:00;3,5\n15.01.2024 01:00;4\n"
    )
    hours = pd.date_range("2024-01-15", periods=4, freq="30min")
    pd.DataFrame({"time": hours, "kWh": [1, 2, 3, 4]}).to_csv(tmp_path / "m.csv", index=False)
    files = ["--prices", tmp_path / "p.csv", "--load", tmp_path / "m.csv"]
    for _ in range(2):
        evcs_state("fill", tmp_path / "site.db", *files, "--timezone", "Europe/Berlin")
    with StateFile(tmp_path / "site.db") as file:
        assert file.series("prices").values.tolist() == pytest.approx([35, 40])
        assert file.series("load").values.tolist() == [2, 4, 6, 8]
    capsys.readouterr()
    evcs_state("show", tmp_path / "site.db")
    assert (
        "load: 4 value(s), from 2024-01-14T23:00Z to 2024-01-15T00:30Z" in capsys.readouterr().out
    )


def test_what_cannot_fill_a_file_makes_none(tmp_path, capsys):
    path = tmp_path / "site.db"
    regulars_log().drop(columns="driver").to_csv(tmp_path / "log.csv", index=False)
    assert "--driver-column" in refusal(
        capsys, "state", "fill", path, "--sessions", tmp_path / "log.csv"
    )
    assert "at least one" in refusal(capsys, "state", "fill", path)
    assert "no state file" in refusal(capsys, "state", "forget", path, "A")
    assert not path.exists()


def spoil(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda path: path.write_text("time,price\n" * 20), "damaged, or is not a state file"),
        (
            lambda path: path.write_bytes(path.read_bytes()[:6000]),
            "damaged, or is not a state file",
        ),
        (lambda path: spoil(path, "PRAGMA user_version = 2"), "format 2"),
        (lambda path: spoil(path, "PRAGMA application_id = 0"), "another program's"),
        (lambda path: spoil(path, "INSERT INTO calls VALUES (1, '{')"), "newest call"),
        (lambda path: spoil(path, "DELETE FROM secret"), "key is missing"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_left_alone(tmp_path, capsys, fault, message):
    path = tmp_path / "site.db"
    StateFile(path).close()
    fault(path)
    content = path.read_bytes()
    assert message in refusal(capsys, "state", "show", path) and path.read_bytes() == content


batches = st.dictionaries(st.integers(0, 30), st.sampled_from([1.0, 2.0, np.nan]), max_size=8)


@given(st.lists(st.tuples(batches, st.sampled_from([1, 3]), st.booleans(), st.integers(0, 20))))
def test_a_stored_series_is_what_a_dictionary_would_be(tmp_path_factory, steps):
    path, expected = tmp_path_factory.mktemp("series") / "site.db", {}
    with StateFile(path) as file, file.transaction():
        for batch, width, is_late, oldest in steps:
            stamps = sorted(batch)
            new = Readings(np.array(stamps, np.int64), np.array([batch[each] for each in stamps]))
            stored = file.series("load")
            joined = stored.filled_by(new, width) if is_late else stored.overwritten_by(new, width)
            file.set_series("load", joined.since(oldest))

            covers = {each: {*range(each, each + width)} & expected.keys() for each in stamps}
            if is_late:
                expected |= {each: batch[each] for each in stamps if not covers[each]}
            else:
                gone = set().union(*covers.values())
                expected = {each: expected[each] for each in expected.keys() - gone} | batch
            first = max((each for each in expected if each <= oldest), default=0)
            expected = {each: value for each, value in sorted(expected.items()) if each >= first}
    with StateFile(path) as file:
        assert file.series("load").stamps_us.tolist() == [*expected]
        np.testing.assert_array_equal(file.series("load").values, [*expected.values()])
