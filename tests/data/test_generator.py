import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from tables import daily_log, prices_from

from evcs_torch._errors import InputError
from evcs_torch.data._generator import GeneratorSettings
from evcs_torch.data._generator._counts import counted_rates
from evcs_torch.data._generator._settings import VehicleClass
from evcs_torch.data._site import Site
from evcs_torch.data._source import DataSettings, load_timeline
from evcs_torch.reading import write_prices, write_sessions

STATIONS = Path(__file__).parents[2] / "envs"


def built_in(name, **data):
    station = tomllib.loads((STATIONS / f"{name}.toml").read_text("utf-8"))
    generator, site = GeneratorSettings(**station["generator"]), Site(**station["site"])
    return load_timeline(DataSettings(**data), generator, site)


def generated(site=None, data=None, **generator):
    return load_timeline(DataSettings(**data or {}), GeneratorSettings(**generator), site or Site())


def test_the_papers_station():
    timeline = built_in("paper")
    stays, days = timeline.stays, len(timeline.used)
    demand = stays.energy_kwh / 1.65
    laxity = stays.departure - stays.arrival - demand.round()
    assert np.abs(demand - demand.round()).max() < 1e-9
    assert (demand.round().min(), demand.round().max()) == (1, 24)
    assert (laxity.min(), laxity.max()) == (0, 12)
    assert set(np.diff(timeline.day_start)) == {96}
    assert (stays.arrival // 96 == (stays.departure - 1) // 96).all()
    assert not np.ptp(timeline.market_price.reshape(-1, 4), axis=1).any()
    kind = np.array([id.split("-")[0] for id in stays.id])
    hour = stays.arrival % 96 // 4
    for name, at, mean in [("emergent", 14, 16.2), ("normal", 7, 8.4), ("residential", 0, 5.5)]:
        assert ((kind == name) & (hour == at)).sum() / days == pytest.approx(mean, rel=0.1)
    assert timeline.generated
    assert timeline.notes == ("The stays and prices are generated (seed 0).",)


@pytest.mark.parametrize(("name", "overnight"), [("workplace", 0), ("residential", 0.57)])
def test_the_fitted_stations(name, overnight):
    timeline = built_in(name)
    day, stays = timeline.day_of_slot, timeline.stays
    assert np.mean(day[stays.departure - 1] > day[stays.arrival]) == pytest.approx(overnight, 0.1)
    assert timeline.used.sum() >= 728
    assert timeline.market_price.min() < 0 < 3 * timeline.market_price.mean()
    assert not timeline.cut_kwh.any()


def test_a_seed_repeats_and_the_prices_do_not_depend_on_the_stays():
    first, again, other = (generated(days=3, seed=seed, end_by_midnight=True) for seed in (1, 1, 2))
    busier = generated(days=3, seed=1, end_by_midnight=True, data={"arrival_scale": 10})
    assert first.stays.energy_kwh.tolist() == again.stays.energy_kwh.tolist()
    assert first.market_price.tolist() == busier.market_price.tolist()
    assert first.market_price.tolist() != other.market_price.tolist()
    assert len(busier.stays.id) == pytest.approx(720, rel=0.15)


def test_stays_follow_their_class():
    fleet = {
        "arrivals_per_hour": [0] * 18 + [40] + [0] * 5,
        "weekday_scale": [1, 0, 0, 0, 0, 0, 0.5],
        "energy_kwh": [10, 50],
        "stay_hours": [6, 12],
        "correlation": 0.8,
        "max_kw": [3.7, 11],
    }
    timeline = generated(Site(efficiency=0.9), days=350, timezone="Europe/Oslo", vehicles=[fleet])
    stays = timeline.stays
    arrival, hours = timeline.times[stays.arrival], (stays.departure - stays.arrival) / 4
    assert set(arrival.hour) == {18}
    assert np.bincount(arrival.day_of_week) / 50 == pytest.approx([40, 0, 0, 0, 0, 0, 20], rel=0.1)
    assert (stays.energy_kwh.mean() * 0.9, hours.mean()) == pytest.approx((30, 9), rel=0.03)
    assert np.corrcoef(stays.energy_kwh, hours)[0, 1] == pytest.approx(0.79, abs=0.03)
    assert set(stays.max_kw) == {3.7, 11}


def test_a_swing_halves_in_its_half_life():
    swings = [{"share": 5, "half_life_hours": 3}]
    prices = {"levels_per_mwh": [-0.9, 0.9], "swings": swings, "hourly_spread": 1}
    price = generated(Site(slot_minutes=60), prices=prices).market_price
    assert price.std() == pytest.approx(0.9 / 4, rel=0.05)
    assert np.corrcoef(price[3:], price[:-3])[0, 1] == pytest.approx(0.5, abs=0.04)


def test_generated_day_ahead_prices_are_an_hourly_and_imperfect_forecast():
    timeline = generated(days=100, prices={"day_ahead": True, "interval_minutes": 15})
    assert not np.ptp(timeline.day_ahead.reshape(-1, 4), axis=1).any()
    ranks = pd.DataFrame({"ahead": timeline.day_ahead, "real": timeline.market_price}).rank()
    assert 0.6 < ranks.corr().iloc[0, 1] < 0.9


def test_the_generator_covers_the_period_of_what_is_given(tmp_path):
    write_prices(prices_from("2019-05-06", days=3, zone="Asia/Tokyo"), tmp_path / "prices.csv")
    write_sessions(daily_log(["2018-02-01", "2018-02-02"]), tmp_path / "log.csv")
    priced = built_in("workplace", prices=tmp_path / "prices.csv", test_sessions="absent.csv")
    assert priced.times[0].isoformat() == "2019-05-06T00:00:00+09:00"
    assert priced.market_price.tolist() == list(range(288))
    assert priced.notes[0].startswith("The stays are generated")
    logged = built_in("workplace", sessions=str(tmp_path / "log.csv"))
    assert (list(logged.stays.id), list(logged.stays.arrival)) == (["s0", "s1"], [36, 132])
    assert logged.notes[0].startswith("The prices are generated")
    with pytest.raises(InputError, match="cannot forecast generated"):
        built_in("workplace", day_ahead=tmp_path / "prices.csv")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Van": 1, "car": 2}, [24, 12]),  # by name
        ({"van": 1}, [0, 12]),
        ({"flow1": 1, "flow2": 2}, [12, 24]),  # in order
        ({"all": 4}, [36, 12]),  # as the station's own mix
    ],
)
def test_counts_become_hourly_rates_whatever_rows_are_missing(columns, expected):
    times = pd.date_range("2024-01-01", periods=600, freq="5min").delete(range(5, 40))
    vehicles = [VehicleClass(name="car", arrivals_per_hour=3), VehicleClass(name="van")]
    rates, _ = counted_rates(pd.DataFrame(columns, times), vehicles)
    assert rates == pytest.approx(np.multiply.outer(expected, np.ones((7, 24))))


def test_scaled_counts_drive_the_arrivals(tmp_path):
    rows = (f"2024-01-01 {hour:02}:00,{200 * (hour == 7)}\n" for hour in range(24))
    (tmp_path / "counts.csv").write_text("time,vehicle\n" + "".join(rows))
    data = {"arrival_counts": tmp_path / "counts.csv", "arrival_scale": 0.1}
    timeline = generated(days=50, data=data)
    assert set(timeline.times[timeline.stays.arrival].hour) == {7}
    assert len(timeline.stays.id) == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize(("scale", "message"), [(1e6, "beyond the limit"), (1e-9, "no stays")])
def test_too_many_or_no_arrivals_are_refused(scale, message):
    with pytest.raises(InputError, match=message):
        generated(data={"arrival_scale": scale})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"timezone": "Mars/Olympus"}, "time zone"),
        ({"vehicles": [{"arrivals_per_hour": [1, 2]}]}, "or 24"),
        ({"vehicles": [{"energy_kwh": [9, 2]}]}, "ascending"),
        ({"vehicles": [{"stay_hours": 2, "laxity_hours": 1}]}, "not both"),
        ({"prices": {"interval_minutes": 7}}, "divide an hour"),
    ],
)
def test_settings_that_make_no_sense(settings, message):
    with pytest.raises(ValidationError, match=message):
        GeneratorSettings(**settings)


@pytest.mark.parametrize(("folder", "days"), [("train", 730), ("test", 366)])
def test_the_benchmark_comes_through_untouched(reference_data, folder, days):
    files = {n: reference_data / "workplace" / folder / f"{n}.csv" for n in ("sessions", "prices")}
    timeline, log = (
        built_in("workplace", **files),
        pd.read_csv(files["sessions"], dtype={"id": str}),
    )
    stays, log = timeline.stays, log.set_index("id").loc[timeline.stays.id]
    assert stays.energy_kwh.tolist() == log.energy_kwh.tolist()
    assert stays.energy_kwh.sum() == pytest.approx({"train": 496_584.0, "test": 264_115.5}[folder])
    for slot, time in [(stays.arrival, log.arrival), (stays.departure, log.departure)]:
        laid = timeline.times[0] + pd.to_timedelta(15 * slot, unit="min")
        assert (laid == pd.DatetimeIndex(pd.to_datetime(time, utc=True))).all()
    assert timeline.market_price.tolist() == pd.read_csv(files["prices"]).price.tolist()
    assert (timeline.used.sum(), timeline.notes, timeline.generated) == (days, (), False)


def test_counts_that_cannot_be_read_are_reported(tmp_path):
    rows = (f"2024-01-01 {hour:02}:00,{'n/a' if hour == 7 else 3},2\n" for hour in range(24))
    (tmp_path / "counts.csv").write_text("time,cars,vans\n" + "".join(rows))
    notes = generated(days=5, data={"arrival_counts": tmp_path / "counts.csv"}).notes
    assert "Left out 1 count(s) that are blank or not a number." in notes
