"""Habits rest on a driver's stays that had ended, in the log's own order, and on nothing later."""

import numpy as np
import pandas as pd
import pytest
from regulars import garage, regulars_log

from evcs_torch.data._drivers import as_told, usual_stays
from evcs_torch.data._habits._curves import HOURS, curves_of, quantiles, weight_beyond
from evcs_torch.data._habits._mixed import habits_of
from evcs_torch.data._habits._own import leaving_alike, remembered
from evcs_torch.data._habits._usual import usual_habits
from evcs_torch.envs._station import load_station, read_days, whole_timeline


def days_of(folder, log=None, **settings):
    return whole_timeline(load_station(garage(folder, log), settings))


def drivers_of(timeline):
    return timeline.log.driver[timeline.stays.log_row]


def test_the_remembered_stays_are_those_of_a_plain_loop():
    log = whole_timeline(load_station("homes", {"generator.days": 90, "regulars": 12})).log
    assert (log.driver == "").any()
    found = remembered(log, np.arange(len(log.driver)))
    for stay in range(0, len(log.driver), 7):
        is_own = (log.driver == log.driver[stay]) & (log.driver != "")
        ended = np.flatnonzero(is_own & (log.departure_us <= log.arrival_us[stay]))
        assert found[stay][found[stay] >= 0].tolist() == ended[::-1][:60].tolist()
    assert (found >= 0).all(1).any()


def test_a_curve_gives_back_the_quantiles_of_its_guesses():
    guesses = np.linspace(2, 20, 1000)[None]
    curves = curves_of(weight_beyond(HOURS, guesses, np.ones_like(guesses)))
    assert quantiles(HOURS, curves, [0.25, 0.5, 0.75])[0] == pytest.approx([6.5, 11, 15.5], abs=0.1)


def test_an_errand_keeps_its_length_and_a_night_its_departure():
    assert leaving_alike(np.array([2, 4.5, 12]), np.array(-2.0)).tolist() == [2, 3.5, 10]


def test_beliefs_tell_the_drivers_apart_once_they_are_known(tmp_path):
    days = days_of(tmp_path)
    slots, energy_kwh = as_told(days, usual_stays(days, with_habits=True))
    is_late, is_owl = (
        days.stays.arrival > 20 * 96,
        np.char.startswith(drivers_of(days).astype(str), "owl"),
    )
    assert (slots[is_late & is_owl] > 40).all() and (slots[is_late & ~is_owl] <= 8).all()
    assert (slots[:4] <= 8).all()  # half of the site's drivers leave soon, so a new one might
    assert ((energy_kwh > 6.5) & (energy_kwh < 9)).all()


def test_a_new_or_blank_driver_gets_the_habits_of_a_log_that_names_nobody(tmp_path):
    log = regulars_log()
    log.loc[len(log) - 2 :, "driver"] = ["", "newcomer"]
    named, nameless = days_of(tmp_path, log), days_of(tmp_path, log.drop(columns="driver"))
    usual, strangers = usual_habits(named), np.isin(drivers_of(named), ["", "newcomer"])
    own, plain = habits_of(named, usual), habits_of(nameless, usual)
    np.testing.assert_array_equal(own.hours[strangers], plain.hours[strangers])
    assert strangers.sum() == 2 and not own.known_stays[strangers].any()
    assert (own.hours[~strangers][-1] != plain.hours[~strangers][-1]).any()


def test_no_stay_changes_the_habits_of_one_that_began_before_it_ended(tmp_path):
    log, now = regulars_log(), pd.Timestamp("2024-03-15T19:00Z")
    days = days_of(tmp_path, log)
    log.loc[log.departure > now, "departure"] += pd.Timedelta("3h")
    log.loc[log.departure > now, "energy_kwh"] = 2
    before, after = (habits_of(each, usual_habits(days)) for each in (days, days_of(tmp_path, log)))
    has_begun = days.times[days.stays.arrival] <= now
    for one, other in zip(before, after, strict=True):
        np.testing.assert_array_equal(one[has_begun], other[has_begun])
    assert (before.energy_kwh[~has_begun] != after.energy_kwh[~has_begun]).any(1).all()


@pytest.mark.parametrize("repeat", ["overlaid", "paired"])
def test_a_copy_of_a_stay_knows_no_more_than_the_stay_did(tmp_path, repeat):
    hours = pd.date_range("2022-01-01", periods=90 * 24, freq="h", tz="UTC")
    pd.DataFrame({"time": hours, "price": 50}).to_csv(tmp_path / "prices.csv", index=False)
    settings = (
        {"overlaid_weeks": 3} if repeat == "overlaid" else {"prices": tmp_path / "prices.csv"}
    )
    once, repeated = days_of(tmp_path), days_of(tmp_path, **settings)
    assert len(repeated.stays.id) > 2 * len(once.stays.id)
    place = {name: number for number, name in enumerate(once.stays.id)}
    original = [place[name.partition("~")[0]] for name in repeated.stays.id]
    own, copied = (habits_of(each, usual_habits(once)) for each in (once, repeated))
    np.testing.assert_array_equal(copied.known_stays, own.known_stays[original])
    np.testing.assert_array_equal(copied.energy_kwh, own.energy_kwh[original])


def test_test_files_remember_the_training_log_and_count_a_shared_stay_once(tmp_path):
    log = regulars_log()
    whole = days_of(tmp_path, log)
    log[60:].to_csv(tmp_path / "later.csv", index=False)
    station = load_station(garage(tmp_path, log[:80]), {"test_sessions": tmp_path / "later.csv"})
    known = (
        habits_of(each, usual_habits(whole)).known_stays for each in (whole, read_days(station)[1])
    )
    np.testing.assert_allclose(next(known)[60:], next(known))


def test_a_driver_who_always_overstates_is_believed_less(tmp_path):
    log = regulars_log()
    overstates = (log.driver == "lark-1").astype(int)
    log["stated_departure"] = log.departure + overstates * pd.Timedelta("6h")
    log["stated_kwh"] = log.energy_kwh * (1 + overstates)
    days = days_of(tmp_path, log, drivers="stated")
    last = np.flatnonzero(drivers_of(days) == "lark-1")[-1]
    slots, energy_kwh = habits_of(days, usual_habits(days)).guesses([last], 1, 0.25)[0, :, 0]
    assert (days.stays.stated_slots[last], slots) == (32, 8)
    assert energy_kwh == pytest.approx(days.stays.energy_kwh[last], rel=0.05)


def test_regular_drivers_change_no_stay_and_are_never_in_two_at_once():
    plain, regular, random = (
        whole_timeline(load_station("homes", {"generator.days": 60, **settings}))
        for settings in ({"regulars": 0}, {}, {"regularity": 0})
    )
    assert plain.log is None
    np.testing.assert_array_equal(plain.stays.departure, regular.stays.departure)

    def spread_within_drivers(days):
        stays = pd.DataFrame(days.log._asdict()).query("driver != ''")
        assert not (stays.groupby("driver").departure_us.shift() > stays.arrival_us).any()
        return stays.groupby("driver").hours.std().mean()

    assert spread_within_drivers(regular) < 0.8 * spread_within_drivers(random)


@pytest.mark.parametrize(("enforce_floor", "is_kept"), [(True, True), (False, False)])
def test_a_floor_still_guarantees_what_a_driver_stated(tmp_path, enforce_floor, is_kept):
    log = regulars_log().query("driver == 'owl-1'")
    log = log.assign(stated_departure=log.arrival + pd.Timedelta("1h"), stated_kwh=20)
    days = days_of(tmp_path, log, drivers="stated", enforce_floor=enforce_floor)
    slots, energy_kwh = as_told(days, usual_stays(days, with_habits=True))
    assert (slots[-1] == 4, energy_kwh[-1] == 20) == (is_kept, is_kept)
