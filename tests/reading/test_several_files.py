"""Files that are read together keep their own conventions, and count each stay once."""

import numpy as np
import pandas as pd
import pytest

from evcs_torch import InputError

UTC = {"timezone": "UTC"}
HEADER = "Start,End,Energy (kWh)"


def log(*days, header=HEADER, energy="5", mark=","):
    return [header, *(mark.join([f"{day} 08:00", f"{day} 09:07", energy]) for day in days)]


def june(first, last):
    return [f"2024-06-{day:02}" for day in range(first, last + 1)]


def hours(day, price, header="Time,Price", title=(), more=""):
    return [*title, header, *(f"{day} {hour:02}:00{more},{price}" for hour in range(24))]


def days_of(read):
    return read.table.arrival.dt.strftime("%m-%d").tolist()


def test_a_flag_settles_only_the_file_that_leaves_its_order_open(sessions):
    files = log("01/13/2024"), log("14/02/2024"), log("03/04/2024")
    assert days_of(sessions(*files, date_order="dmy", **UTC)) == ["01-13", "02-14", "04-03"]
    assert days_of(sessions(*files, date_order="mdy", **UTC)) == ["01-13", "02-14", "03-04"]
    with pytest.raises(InputError, match=r"03/04/2024.*--date-order"):
        sessions(*files, **UTC)


def test_a_days_file_takes_the_order_of_its_neighbours(sessions):
    files = log("03/11/2024"), log("03/12/2024"), log("03/13/2024")
    for flag in (None, "dmy"):  # which may be meant for the prices
        assert days_of(sessions(*files, date_order=flag, **UTC)) == ["03-11", "03-12", "03-13"]
    assert days_of(sessions(log("01/13/2024"), log("06/01/2024"), **UTC)) == ["01-13", "06-01"]


def test_but_not_if_that_scatters_its_dates(sessions):
    files = log("01/13/2024", "12/20/2024"), log("01/07/2024", "02/07/2024", "03/07/2024")
    with pytest.raises(InputError, match="--date-order"):
        sessions(*files, **UTC)
    assert days_of(sessions(*files, date_order="dmy", **UTC))[1:4] == ["07-01", "07-02", "07-03"]


def test_only_the_file_with_swapped_dates_is_repaired(sessions):
    swapped = [f"2023-{day:02}-06" for day in range(1, 13)] + ["2023-06-13", "2023-06-14"]
    read = sessions(log(*swapped), log(*june(1, 28)), swapped_dates="repair", **UTC)
    assert set(read.table.arrival.dt.month) == {6} and len(read.table) == 42


def test_each_file_has_its_own_decimal_mark(sessions):
    def file(days, *energies):
        rows = [log(day, energy=e, mark=";")[1] for day, e in zip(days, energies, strict=True)]
        return [HEADER.replace(",", ";"), *rows]

    files = file(june(1, 2), "1.5", "2.125"), file(june(3, 4), "3,5", "4,125")
    assert sessions(*files, decimal=",", **UTC).table.energy_kwh.tolist() == [
        1.5,
        2.125,
        3.5,
        4.125,
    ]


@pytest.mark.parametrize(
    "second",
    [
        hours("2024-06-02", 70, title=["Time zone: UTC"]),
        hours("2024-06-02", 70, more="+00:00"),
    ],
)
def test_each_file_has_its_own_zone(prices, second):
    first = hours("2024-06-01", 60, title=["Time zone: Europe/Berlin"])
    series = prices(first, second).series.tz_convert("UTC")
    assert series.index[0] == pd.Timestamp("2024-05-31 22:00Z")
    assert series[series == 70].index[0] == pd.Timestamp("2024-06-02 00:00Z")


def test_offsets_in_one_file_do_not_overrule_the_flag_in_another(sessions):
    stated = [HEADER, "2024-06-01 08:00+02:00,2024-06-01 09:00+02:00,5"]
    table = sessions(stated, log("2024-06-02"), timezone="America/Chicago").table
    assert table.arrival.dt.hour.tolist() == [1, 8]


def test_a_unit_flag_is_for_the_file_that_states_none(prices, sessions):
    stated = hours("2024-06-01", 60, "Time,Price (EUR/MWh)")
    read = prices(stated, hours("2024-06-02", 0.07), price_unit="kWh", **UTC)
    assert read.series.unique().tolist() == [60, 70]
    assert any("file0.csv says that prices are per MWh" in note for note in read.notes)
    bare = log("2024-06-02", header="Start,End,Energy", energy="7000")
    assert sessions(log("2024-06-01"), bare, energy_unit="Wh", **UTC).table.energy_kwh.sum() == 12


def test_a_flag_overrides_a_lone_file_with_a_warning_that_names_it(prices, save, tmp_path):
    save(hours("2024-06-01", 0.06, "Time,Price (EUR/MWh)"), "wrong.csv")
    save(["Revision,Pages", "a,1", "b,2"], "notes.csv")
    read = prices(tmp_path, price_unit="kWh", **UTC)
    assert read.series.unique().tolist() == [60]
    assert read.notes[0].startswith("Warning: ") and "wrong.csv says" in read.notes[0]


def test_a_column_of_units_can_differ_between_files(prices):
    files = [
        hours(day, f"{price},{unit}", "Time,Price,Unit")
        for day, price, unit in (("2024-06-01", 60, "EUR/MWh"), ("2024-06-02", 7, "ct/kWh"))
    ]
    assert prices(*files, **UTC).series.unique().tolist() == [60, 70]


def test_a_file_of_another_scale_gets_a_question_whose_answer_is_for_it_alone(prices, sessions):
    files = hours("2024-06-01", 60), hours("2024-06-02", 0.07)
    with pytest.raises(
        InputError, match=r"file1.csv are hundreds of times lower.*--price-unit kWh"
    ):
        prices(*files, **UTC)
    assert prices(*files, price_unit="kWh", **UTC).series.unique().tolist() == [60, 70]
    header = "Start,End,Energy"
    logs = log(*june(1, 20), header=header), log(*june(21, 25), header=header, energy="7000")
    with pytest.raises(InputError, match="7000 kWh is not a usual charge"):
        sessions(*logs, **UTC)
    assert sessions(*logs, energy_unit="Wh", **UTC).table.energy_kwh.sum() == 20 * 5 + 5 * 7


def random_stays(count, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2024-06-01") + pd.to_timedelta(np.sort(rng.integers(0, 9e5, count)), "s")
    end = start + pd.to_timedelta(rng.integers(3600, 30_000, count), "s")
    return pd.DataFrame({"Start": start, "End": end, "kWh": rng.uniform(2, 30, count).round(3)})


@pytest.mark.parametrize("rounding", ["floor", "round"])
@pytest.mark.parametrize("coarse_first", [False, True])
def test_overlapping_exports_count_once(sessions, rounding, coarse_first):
    stays = random_stays(300, seed=0)
    fine = stays[:200].assign(**{"Session ID": range(200)})
    coarse = (
        stays[120:].assign(Station="A", Id=range(180), **{"Max power (kW)": 11}).round({"kWh": 1})
    )
    for name in ("Start", "End"):
        coarse[name] = getattr(coarse[name].dt, rounding)("min")
    files = [table.to_csv(index=False) for table in (fine, coarse)]
    read = sessions(*(files[::-1] if coarse_first else files), **UTC)
    assert len(read.table) == 300 and "Merged 80 stays that another file also has." in read.notes
    assert read.table.energy_kwh[:200].tolist() == stays.kWh[:200].tolist()
    assert read.table.max_kw.count() == 180


def test_stays_that_two_places_happen_to_share_are_both_kept(sessions):
    here, there = random_stays(50, seed=1), random_stays(50, seed=2)
    there.iloc[20] = here.iloc[20]
    files = here.to_csv(index=False), there.assign(Station="B").to_csv(index=False)
    assert len(sessions(*files, **UTC).table) == 100
    twins = (here.assign(Station=name).to_csv(index=False) for name in "AB")
    assert len(sessions(*twins, **UTC).table) == 100


def test_twins_within_an_export_stay_twins(sessions):
    twins = log("2024-06-01", "2024-06-01", "2024-06-02")
    assert len(sessions(twins, twins, twins, **UTC).table) == 3
