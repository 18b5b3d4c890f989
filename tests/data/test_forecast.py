"""The stored forecast: what it may know, and that it beats forecasts made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from stations import timeline_of

from evcs_torch import InputError
from evcs_torch.data._forecast._stored import (
    PAST_DAYS,
    PriceModel,
    expected_prices,
    fit_price_model,
    forecast_slots,
)

DAYS = PAST_DAYS + 20


def market(seed=0, keep=0.7, **site):
    """Hourly: a daily wave, cheap weekends, and a surprise of which `keep` lasts another hour."""
    timeline = timeline_of([], days=DAYS, slot_minutes=60, **site)
    hour, rng, surprise = np.arange(24 * DAYS), np.random.default_rng(seed), [0.0]
    for shock in rng.normal(0, 3, len(hour) - 1):
        surprise.append(keep * surprise[-1] + shock)
    usual = 60 + 15 * np.sin(hour * np.pi / 12) - 12 * (timeline.times.day_of_week >= 5)
    return replace(timeline, market_price=usual + surprise), usual, np.array(surprise)


def forecast(timeline, model, slots):
    prices = timeline.market_price, timeline.day_ahead
    return expected_prices(timeline.site, model, timeline.times, *prices, np.asarray(slots))


@pytest.mark.parametrize("hours", [1, 6, 24])
def test_it_lies_between_simple_guesses_and_knowing_how_the_prices_were_made(hours):
    timeline, usual, surprise = market()
    slots = np.arange(24 * 80, 24 * (DAYS - 2))
    column = 1 + forecast_slots(60).tolist().index(hours)
    own = forecast(timeline, fit_price_model(timeline.select(0, 80)), slots)[:, column]
    ideal = usual[slots + hours] + 0.7**hours * surprise[slots]
    price = timeline.market_price
    rivals = price[slots], price[slots + hours - 24]  # the price now, and a day before
    own_error, least, *by_hand = (
        np.std(each - price[slots + hours]) for each in (own, ideal, *rivals)
    )
    assert least < own_error < 0.9 * min(by_hand)


def test_it_follows_a_market_that_has_changed():
    model, (changed, _, _) = fit_price_model(market(keep=0.95)[0]), market(1, keep=-0.5)
    slots, price = np.arange(24 * 90, 24 * 100), changed.market_price

    def error(days_known):
        first = slots[0] - 24 * days_known
        known = replace(changed, market_price=np.pad(price[first:], (first, 0), "edge"))
        return np.std(forecast(known, model, slots)[:, 1] - price[slots + 1])

    assert error(PAST_DAYS) < 0.95 * error(7)


@pytest.mark.parametrize(("delay", "day_ahead"), [(0, False), (5, True), (60, False)])
def test_one_slot_gets_what_it_would_among_many_whatever_was_asked_before(delay, day_ahead):
    timeline, usual, _ = market(price_delay_slots=delay)
    timeline = replace(timeline, day_ahead=usual if day_ahead else None)
    model, slots = fit_price_model(timeline), [100, 24 * 95 + 23, 24 * 96, 24 * 96 + 7, 24 * 99]
    corrected, flat = timeline.market_price.copy(), timeline.market_price.copy()
    corrected[24 * 50 : 24 * 52] *= 5  # weeks before any feature of these slots looks
    flat[: 24 * 90] = flat[24 * 90]
    last = []
    for price in (timeline.market_price, corrected, flat):
        known = replace(timeline, market_price=price)
        alone = np.concatenate([forecast(known, model, [slot]) for slot in slots])
        np.testing.assert_allclose(alone, forecast(known, model, slots), rtol=1e-5)
        last.append(alone[-1])
    assert not np.allclose(last[0], last[1], rtol=1e-4)


@pytest.mark.parametrize("delay", [0, 5, 60])
@pytest.mark.parametrize("day_ahead", [False, True])
def test_it_depends_on_the_last_twelve_weeks_and_nothing_else(delay, day_ahead):
    timeline, usual, _ = market(price_delay_slots=delay)
    timeline = replace(timeline, day_ahead=usual if day_ahead else None)
    model, now = fit_price_model(timeline), 24 * (DAYS - 5) + 23
    newest, other = now - delay, np.random.default_rng(1).uniform(-100, 900, len(usual))
    known = slice(newest - 24 * PAST_DAYS, newest + 1)
    other[known] = timeline.market_price[known]
    own = forecast(timeline, model, [now])
    np.testing.assert_allclose(forecast(replace(timeline, market_price=other), model, [now]), own)
    other[newest] += 10
    assert not np.allclose(forecast(replace(timeline, market_price=other), model, [now]), own)


def test_only_the_training_days_are_fitted_to():
    timeline = market()[0].select(0, 30)
    later = np.where(timeline.used[timeline.day_of_slot], timeline.market_price, 999)
    assert fit_price_model(replace(timeline, market_price=later)) == fit_price_model(timeline)


def test_a_tariff_is_known_exactly():
    tariff = [{"price_per_mwh": 100}, {"price_per_mwh": 50, "start_hour": 2, "end_hour": 4}]
    timeline = timeline_of([], slot_minutes=60, market_share=0, tariff=tariff)
    assert forecast(timeline, None, [23])[0, :6].tolist() == [100, 100, 100, 150, 150, 100]


def test_a_model_of_another_shape_is_refused():
    with pytest.raises(InputError, match="price model"):
        forecast(market()[0], PriceModel(scale=1, weights=[[[0.0, 0.0]]]), [50])
    with pytest.raises(ValueError, match="differ in length"):
        PriceModel(scale=1, weights=[[[0.0, 0.0], [0.0]]])
