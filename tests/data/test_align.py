import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tables import daily_log, log_of, prices_from

from evcs_torch._errors import InputError
from evcs_torch.data._align import build_timeline
from evcs_torch.data._site import Site
from evcs_torch.reading import read_prices, read_sessions
from evcs_torch.reading._options import ReadOptions

DAY = prices_from("2024-01-01")


def on_one_day(*stays, prices=DAY, **site):
    rows = ((f"2024-01-01 {start}", f"2024-01-01 {end}", *rest) for start, end, *rest in stays)
    return build_timeline(log_of(*rows), prices, Site(**site))


def said(timeline):
    return " ".join(timeline.notes)


def test_arrival_rounds_up_and_departure_down():
    timeline = on_one_day(("08:01", "09:59", 5), ("10:00", "11:00", 5, 11))
    assert [list(column) for column in timeline.stays[:5]] == [
        ["s0", "s1"],
        [33, 40],
        [39, 44],
        [5, 5],
        [6.6, 11],
    ]
    assert timeline.notes == ()


def test_what_a_stay_cannot_hold_is_cut_on_the_battery_side():
    timeline = on_one_day(
        ("08:00", "09:00", 10, 8),
        ("09:00", "13:00", 4, 8),
        ("23:50", "23:58", 1, 8),
        efficiency=0.8,
    )
    assert timeline.stays.energy_kwh == pytest.approx([8, 5])
    assert timeline.cut_kwh == pytest.approx([10 - 6.4 + 1])
    assert "Cut 4.6 kWh" in said(timeline)


def test_a_log_without_rates_that_charged_faster_names_the_setting():
    timeline = on_one_day(("08:00", "08:30", 20))
    assert timeline.stays.energy_kwh == pytest.approx([3.3])
    assert "site.max_kw = 6.6" in said(timeline)
    assert "40.0 kW" in said(timeline)


def test_whole_slot_requests_are_not_rounded_up_by_float_error():
    stays = [("00:00", "23:00", round(1.65 * slots, 2)) for slots in range(1, 93)]
    timeline = on_one_day(*stays, whole_slots=True)
    assert timeline.stays.energy_kwh.tolist() == [kwh for *_, kwh in stays]
    assert timeline.notes == ()


def test_whole_slots_gives_one_rate_and_rounds_requests_up():
    timeline = on_one_day(("08:00", "12:00", 5, 11), whole_slots=True)
    assert timeline.stays.energy_kwh == pytest.approx([4 * 1.65])
    assert timeline.stays.max_kw == [6.6]
    assert "rounded 1 requests" in said(timeline)


def test_a_vehicle_holds_its_port_until_it_leaves():
    timeline = on_one_day(
        ("08:00", "10:10", 1), ("10:05", "18:00", 30), ("10:10", "12:00", 2), ports=1
    )
    assert list(timeline.stays.id) == ["s0", "s2"]
    assert (timeline.turned_away, timeline.turned_away_kwh) == ([1], [30])
    assert "Turned away 1" in said(timeline)


@pytest.mark.parametrize(
    ("minutes", "slot_minutes", "expected"),
    [
        (5, 15, [1, 4, 7, 10, 13]),
        (15, 15, [0, 1, 2, 3, 4]),
        (30, 15, [0, 0, 1, 1, 2]),
        (60, 15, [0, 0, 0, 0, 1]),
        (15, 60, [1.5, 5.5, 9.5, 13.5, 17.5]),
        (15, 10, [0, 0.5, 1, 2, 2.5]),
    ],
)
def test_prices_map_to_the_slot_length(minutes, slot_minutes, expected):
    prices = prices_from("2024-01-01", minutes=minutes)
    timeline = on_one_day(("08:00", "12:00", 1), prices=prices, slot_minutes=slot_minutes)
    assert timeline.market_price[:5].tolist() == expected


@pytest.mark.parametrize(
    ("zone", "eve", "hours"),
    [
        ("America/Chicago", "2024-03-09", 23),
        ("America/Chicago", "2024-11-02", 25),
        ("America/Santiago", "2024-09-07", 23),  # has no midnight
        ("America/Havana", "2024-11-02", 25),  # has two
    ],
)
def test_days_when_the_clocks_change(zone, eve, hours):
    noon = pd.Timestamp(f"{eve} 12:00")
    log = log_of((noon, noon + pd.Timedelta(days=2), 5), zone=zone)
    timeline = build_timeline(log, prices_from(eve, days=3, minutes=60, zone=zone), Site())
    assert np.diff(timeline.day_start).tolist() == [96, 4 * hours, 96]
    assert timeline.stays.departure - timeline.stays.arrival == [4 * (24 + hours)]
    assert timeline.market_price[-1] == 47 + hours


def test_a_day_with_a_price_gap_is_left_out_with_the_stays_that_reach_it():
    prices = prices_from("2024-01-01", days=3)
    prices.series.iloc[150:170] = np.nan
    log = log_of(
        ("2024-01-01 08:00", "2024-01-02 00:00", 1),
        ("2024-01-01 20:00", "2024-01-02 06:00", 2),
        ("2024-01-02 08:00", "2024-01-02 09:00", 4),
        ("2024-01-03 08:00", "2024-01-03 12:00", 8),
        ("2024-01-03 20:00", "2024-01-04 06:00", 16),
    )
    timeline = build_timeline(log, prices, Site())
    assert timeline.used.tolist() == [True, False, True]
    assert list(timeline.stays.id) == ["s0", "s3"]
    assert (timeline.market_price[150:170] == 149).all()
    assert "(first: 2024-01-02)" in said(timeline)
    assert "3 stays (22.0 kWh)" in said(timeline)


def test_prices_for_part_of_a_day_serve_the_stays_within_them():
    prices = prices_from("2024-01-01 08:00", [10, 20, 30, 40])
    timeline = on_one_day(("07:00", "09:00", 1), ("08:00", "09:00", 1), prices=prices)
    assert list(timeline.stays.id) == ["s1"]
    assert timeline.market_price[32:37].tolist() == [10, 20, 30, 40, 40]
    assert (len(timeline.times), timeline.used.tolist()) == (96, [True])


def test_day_ahead_prices_share_the_calendar():
    log, prices = daily_log(["2024-01-01", "2024-01-02"]), prices_from("2024-01-01", days=3)
    timeline = build_timeline(log, prices, Site(), prices_from("2024-01-02", minutes=60))
    assert list(timeline.stays.id) == ["s1"]
    assert (timeline.market_price[8], timeline.day_ahead[8]) == (104, 2)
    assert "day-ahead prices also cover" in said(timeline)
    with pytest.raises(InputError, match="do not overlap"):
        build_timeline(log, prices, Site(), prices_from("2023-01-01"))


def test_only_notes_of_losses_and_assumptions_are_carried(tmp_path):
    (tmp_path / "log.csv").write_text(
        "arrival,departure,energy_kwh\n"
        "2024-01-01T00:00Z,2024-01-01T01:00Z,1\n2024-01-01T00:00Z,2024-01-01T02:00Z,0\n"
    )
    rows = (f"2024-01-01T{hour:02}:00Z,{hour + 20}\n" for hour in range(24) if hour != 5)
    (tmp_path / "prices.csv").write_text("time,price\n" + "".join(rows))
    log = read_sessions([tmp_path / "log.csv"], ReadOptions())
    notes = build_timeline(log, read_prices([tmp_path / "prices.csv"], ReadOptions()), Site()).notes
    assert [note.split()[:3] for note in notes] == [
        ["Stays:", "Dropped", "1"],
        ["Prices:", "Filled", "1"],
    ]


@pytest.mark.parametrize(
    ("stays", "message"),
    [
        ([("2024-01-01 08:00", "2024-01-01 09:00", 10_001)], "'s0' asks for 10,001 kWh"),
        ([("2024-01-01", "2027-01-01", 1)], "'s0' lasts 105,216 slots"),
        ([("2024-01-01 08:00", "2024-01-01 09:00", 1)] * 10_001, "10,001 vehicles"),
        ([("2024-01-01 08:01", "2024-01-01 08:20", 1)], "whole slot"),
        ([("2024-01-01 08:00", "2024-01-03 08:00", 1)], "No stay has prices"),
        ([], "no stays"),
    ],
)
def test_refusals(stays, message):
    with pytest.raises(InputError, match=message):
        build_timeline(log_of(*stays), DAY, Site())


def test_a_calendar_of_over_thirty_years_is_refused():
    prices = prices_from("1990-01-01", np.ones(12_000), minutes=1440)
    with pytest.raises(InputError, match="11,000 days"):
        build_timeline(daily_log(["1990-01-01", "2022-01-01"]), prices, Site())


@given(
    st.lists(
        st.tuples(st.integers(0, 2800), st.integers(1, 1400), st.floats(0.1, 60)), max_size=12
    ),
    st.sampled_from([None, 1, 3]),
    st.sampled_from([0.85, 1]),
)
def test_every_kwh_is_bought_cut_or_turned_away(stays, ports, efficiency):
    stays, start = [(0, 60, 1.0), *stays], pd.Timestamp("2024-01-01")
    minute = pd.Timedelta(minutes=1)
    log = log_of(*((start + a * minute, start + (a + b) * minute, kwh) for a, b, kwh in stays))
    site = Site(ports=ports, efficiency=efficiency)
    timeline = build_timeline(log, prices_from("2024-01-01", days=3), site)
    kept, lost_kwh = timeline.stays, timeline.cut_kwh + timeline.turned_away_kwh
    total_kwh = kept.energy_kwh.sum() * efficiency + lost_kwh[timeline.used].sum()
    assert total_kwh == pytest.approx(sum(kwh for *_, kwh in stays))
    assert (kept.energy_kwh <= (kept.departure - kept.arrival) * 1.65 + 1e-8).all()
    assert (np.diff(kept.arrival) >= 0).all()
    assert timeline.used[timeline.day_of_slot[kept.arrival]].all()
    assert timeline.plugged_in().max() <= (ports or len(stays))
