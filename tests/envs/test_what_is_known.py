"""When prices become known, and the notes on settings that do less or more than they seem to."""

from dataclasses import replace

import numpy as np
import pytest
from stations import random_timeline, timeline_of

from evcs_torch import evaluate
from evcs_torch.baselines._foresight._forecast import Forecast
from evcs_torch.data._forecast._stored import expected_prices, fit_price_model
from evcs_torch.data._timeline import published_slots
from evcs_torch.envs._context import Extras, context_features
from evcs_torch.envs._task import Task

TWO_PM, FOUR_PM = 96 + 56, 96 + 64


def outlook(timeline):
    extras = Extras(True, False, False, False, price_per_mwh=20.0)
    prices = timeline.market_price, timeline.day_ahead
    features = context_features(timeline.site, Task(), extras, timeline.times, *prices)
    return np.stack([feature.values for feature in features], 1)


def planners_forecast(timeline):
    forecast = Forecast(timeline)
    return np.stack([forecast.prices(slot, 60) for slot in range(192)])


def stored_forecast(timeline):
    model = fit_price_model(replace(timeline, day_ahead=timeline.market_price))
    prices = timeline.market_price, timeline.day_ahead
    return expected_prices(timeline.site, model, timeline.times, *prices, np.arange(192))


@pytest.mark.parametrize("view", [outlook, planners_forecast, stored_forecast])
@pytest.mark.parametrize(("hour", "first_known"), [(14, TWO_PM), (16, FOUR_PM)])
def test_tomorrows_day_ahead_prices_show_from_the_hour_of_publication(view, hour, first_known):
    timeline = random_timeline(0, days=4, day_ahead_hour=hour)
    timeline = replace(timeline, day_ahead=timeline.market_price + 3)
    dearer = replace(timeline, day_ahead=timeline.day_ahead + 50 * (np.arange(384) >= 192))
    differs = ~np.isclose(view(timeline), view(dearer)).all(1)
    assert differs.argmax() == first_known


def test_a_day_on_which_the_clocks_change_is_published_whole():
    timeline = timeline_of([], days=2, start="2024-03-09", zone="America/Chicago")
    assert published_slots(timeline.site, timeline.times)[[55, 56]].tolist() == [41, 40 + 92]


@pytest.mark.parametrize(("delay", "noted"), [(0, False), (1, True), (4, False)])
def test_a_delay_shorter_than_a_price_interval_is_noted(delay, noted):
    notes = evaluate("latest", "paper", price_delay_slots=delay, **{"generator.days": 5}).notes
    assert any("after 15 minutes" in note and "--price-delay 4" in note for note in notes) == noted


def test_rounding_generated_requests_to_long_slots_is_noted():
    usual, hourly = (
        evaluate("latest", "paper", slot_minutes=minutes, **{"generator.days": 180})
        for minutes in (15, 60)
    )
    (note,) = set(hourly.notes) - set(usual.notes)
    percent = int(note.partition("ask for ")[2].partition("% more")[0])
    assert percent / 100 == pytest.approx(hourly.requested_kwh / usual.requested_kwh - 1, abs=0.04)
    assert not any("rounded" in note for note in usual.notes)
