"""`evcs data tariff`, against hand-computed bills and against NREL's PySAM."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evcs_torch.baselines._bill import monthly
from evcs_torch.cli._main import main
from evcs_torch.data._timeline import Stays, Timeline
from evcs_torch.envs._station import load_station

# On weekdays, period 1 is 7 to 9 and 17 to 20. At weekends it is 18 to 20.
WEEKDAY = [0] * 7 + [1] * 2 + [0] * 8 + [1] * 3 + [0] * 4
WEEKEND = [0] * 18 + [1] * 2 + [0] * 4
MADE_UP = {
    "utility": "Example Power",
    "name": "Two peaks",
    "energyratestructure": [[{"rate": 0.08, "adj": 0.02}], [{"rate": 0.3}]],
    "energyweekdayschedule": [WEEKDAY] * 12,
    "energyweekendschedule": [[0] * 24] * 12,
    "demandratestructure": [[{"rate": 0}], [{"rate": 10}]],
    "demandweekdayschedule": [WEEKDAY] * 6 + [[0] * 24] * 6,
    "demandweekendschedule": [WEEKEND] * 12,
    "flatdemandstructure": [[{"rate": 4}], [{"rate": 5, "adj": 1}]],
    "flatdemandmonths": [0] * 5 + [1] * 4 + [0] * 3,
}
YEAR = pd.date_range("2018-01-01", periods=365 * 96, freq="15min", tz="UTC")  # from a Monday


@pytest.fixture
def convert(tmp_path, capsys):
    """The site that a record gives, or None; and what was printed."""

    def run(record, *flags):
        (tmp_path / "rate.json").write_text(json.dumps(record))
        out = tmp_path / "site.toml"
        code = main(["data", "tariff", str(tmp_path / "rate.json"), "--out", str(out), *flags])
        return None if code else load_station(out, {}).site, "".join(capsys.readouterr())

    return run


def bills(site, load_kw):
    none, zeros = np.zeros(0, int), np.zeros(365)
    nobody, used = Stays(none, none, none, none, none), np.ones(365, bool)
    days = Timeline(site, YEAR, 0 * load_kw, None, nobody, used, zeros, zeros, zeros)
    return monthly(days, load_kw).total.to_numpy()


def test_a_period_of_several_windows_has_one_peak(convert):
    load = pd.Series(0.0, YEAR)
    load["2018-01-02 08:00Z"], load["2018-01-03 18:00Z"] = 40, 20
    load["2018-01-06 19:00Z"], load["2018-01-06 08:00Z"] = 60, 100  # a Saturday
    load["2018-07-03 18:00Z"] = 8
    site, _ = convert(MADE_UP | {"fuelAdjustmentsMonthly": [0] * 6 + [0.05] * 6})
    january = (40 + 20) / 4 * 0.3 + (60 + 100) / 4 * 0.1 + 60 * 10 + 100 * 4
    july = 8 / 4 * 0.35 + 8 * 6
    assert bills(site, load.to_numpy()) == pytest.approx([january, *[0] * 5, july, *[0] * 5])


def tiers(*rows, **more):
    return [{"rate": rate, **({"max": end} if end else {}), **more} for rate, end in rows]


def energy_tiers(unit, first, second):
    rates = (0.12, 0.07, 0.05), (0.3, 0.34, 0.2)
    rows = [tiers(*zip(each, (first, second, None), strict=True), unit=unit) for each in rates]
    return {"energyratestructure": rows}


# PySAM would also bill each charge by time of use for the ratcheted peak of all hours.
RATCHET = {"lookbackpercent": 0.8, "lookbackrange": 11}
RATCHET["demandratestructure"] = [[{"rate": 0}]] * 2
SUMMER = [False] * 5 + [True] * 4 + [False] * 3
TERMS = {
    "plain": {},
    "tiers of energy": energy_tiers("kWh", 50_000, 120_000),
    "tiers by the day": energy_tiers("kWh daily", 2000, 4000),
    "tiers by the kW": energy_tiers("kWh/kW", 100, 170),
    "tiers of demand": {
        "flatdemandstructure": [tiers((0, 200), (15, None)), tiers((9, 400), (7, 700), (3, None))],
        "demandratestructure": [tiers((0, 450), (0, None)), tiers((10, 450), (14, None))],
    },
    "a ratchet": RATCHET,
    "a contracted kW": RATCHET | {"lookbackpercent": 0.1},
    "a short ratchet": RATCHET | {"lookbackrange": 2},
    "a ratchet of summer": RATCHET | {"lookbackmonths": SUMMER, "lookbackpercent": 0.9},
    "a ratchet and tiers by the kW": RATCHET | energy_tiers("kWh/kW", 100, 170),
}


@pytest.mark.parametrize("name", [*TERMS, "urdb-sce-tou-8-d.json", "urdb-sdge-al-tou-2024.json"])
def test_monthly_bills_equal_pysams(convert, request, name):
    rates = pytest.importorskip("PySAM.Utilityrate5")
    tools = pytest.importorskip("PySAM.UtilityRateTools")
    record = MADE_UP | TERMS.get(name, {})
    if name not in TERMS:
        path = request.getfixturevalue("reference_data") / "tariffs" / name
        (record,) = json.loads(path.read_text())["items"]
    load_kw = np.random.default_rng(0).gamma(4, 40, len(YEAR))
    load_kw *= np.array([1.2, 0.6, 0.3, 1, 0.7, 1.1, 1.6, 1.4, 0.8, 0.5, 0.9, 1])[YEAR.month - 1]
    peer = rates.default("PVWattsCommercial")
    peer.ElectricityRates.assign(tools.URDBv8_to_ElectricityRates(json.loads(json.dumps(record))))
    peer.ElectricityRates.ur_yearzero_usage_peaks = [0] * 12
    if "lookbackpercent" in record:  # or else it bills only that share of a month's own peak
        shares = peer.ElectricityRates.ur_billing_demand_lookback_percentages
        counts = record.get("lookbackmonths", [True] * 12)  # its converter sets one row for all
        rows = [[shares[0][0] * each, 1] for each in counts]
        peer.ElectricityRates.ur_billing_demand_lookback_percentages = rows
    peer.ElectricityRates.ur_billing_demand_minimum = contracted_kw = 500 * ("contracted" in name)
    peer.Lifetime.assign({"analysis_period": 1, "system_use_lifetime_output": 0})
    peer.SystemOutput.assign({"gen": [0] * len(YEAR), "degradation": [0]})
    peer.Load.load = load_kw.tolist()
    peer.execute()
    fixed = np.array(peer.Outputs.year1_monthly_fixed_without_system)
    theirs = peer.Outputs.year1_monthly_utility_bill_wo_sys - fixed
    site, printed = convert(record)
    charges = [c.model_copy(update={"contracted_kw": contracted_kw}) for c in site.demand_charges]
    site = site.model_copy(update={"demand_charges": tuple(charges)})  # no record has that term
    assert bills(site, load_kw) == pytest.approx(theirs, abs=0.01)
    assert ("the fixed charge" in printed) == (name not in TERMS)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"flatdemandstructure": [[{"rate": 4}, {"rate": 3}]] * 2}, "tiers of demand"),
        ({"demandRatchetPercentage": [0.8] * 6 + [0.5] * 6}, "the lowest is taken"),
        ({"lookbackpercent": 0.5, "flatdemandstructure": None}, "the ratchet"),
        (
            {
                "energyratestructure": [tiers((3, 200), unit="kWh/kW") + tiers((2, 999), (1, None))]
                * 2
            },
            "mix units",
        ),
        (energy_tiers("kWh/hp", 10, 20), "go by the kWh/hp"),
        ({"mincharge": 30, "minchargeunits": "$/month"}, "the minimum charge (mincharge = 30)"),
        ({"coincidentratestructure": [[{"rate": 2}]]}, "the grid's own peak"),
        ({"flatDemandUnits": "kVA"}, "by the kVA"),
        ({"demandwindow": 30}, "--slot-minutes 30"),
        ({"energyratestructure": [[{"rate": 1, "sell": s}] for s in (1, 2)]}, "export prices"),
        ({"flatdemandstructure": [[{"rate": None}]] * 2}, "leaves blank"),
        ({"energyattrs": [{"Rider\n[site]": "2%"}]}, "only as text"),
    ],
)
def test_what_cannot_be_expressed_is_named(convert, tmp_path, fields, named):
    site, printed = convert(MADE_UP | fields)
    assert site and printed.count("Left out") == 1 and named in printed
    assert named in (tmp_path / "site.toml").read_text().splitlines()[0]


def test_the_bulk_downloads_form_reads_the_same(convert):
    bulk = {"rateName": "B", "demandRatchetPercentage": [0] * 12, "minCharge": None}
    for name, value in MADE_UP.items():
        if name.endswith("structure"):
            value = [{"someTiers": tiers} for tiers in value]
        bulk[name.replace("structure", "Strux").replace("schedule", "Sched")] = value
    site, printed = convert([bulk | {"label": "b"}, {"label": "a"}], "--label", "b")
    assert "Left out" not in printed and site == convert(MADE_UP, "--overwrite")[0]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"items": []}, "no rates"),
        ("text", "holds no record"),
        ([MADE_UP, MADE_UP | {"name": "Another"}], "has 2 records. Give --label"),
        (MADE_UP | {"energyweekendschedule": None}, "no energyweekendschedule"),
        (MADE_UP | {"flatdemandmonths": [2] * 12}, "period 2, which flatdemandstructure"),
        (MADE_UP | {"energyweekdayschedule": [[0] * 23] * 12}, "energyweekdayschedule"),
        (MADE_UP | {"flatdemandstructure": [[{"rate": "high"}]]}, "rate"),
    ],
)
def test_a_record_that_is_amiss_gets_a_message_and_no_file(convert, tmp_path, record, message):
    site, printed = convert(record)
    assert site is None and message in printed and not (tmp_path / "site.toml").exists()


def case(name):
    return json.loads(Path(__file__).with_name("cases").joinpath(name).read_bytes())


@pytest.mark.parametrize(
    ("record", "january"),
    [
        (case("urdb_inside_reopt.json"), 25 * 0.09 + 100 * 15),
        (case("urdb_as_json_string.json"), 25 * 0.09 + 100 * 15),
        ({"in": case("urdb_inside_reopt.json"), "out": [case("urdb_inside_reopt.json")]}, 1502.25),
        ({"body": case("urdb_as_json_string.json")}, 1502.25),
        (case("urdb_first_tier_free.json"), 25 * 0.09 + 1200),
        (case("urdb_daily.json"), 25 * 0.12 + 100 * 0.5 * 365 / 12),
    ],
)
def test_a_record_is_found_and_billed_however_it_was_saved(convert, record, january):
    site, printed = convert(record)
    load_kw = np.zeros(len(YEAR))
    load_kw[200] = 100  # for a quarter of an hour, so 25 kWh
    assert bills(site, load_kw)[0] == pytest.approx(january)
    assert "Left out" not in printed


def test_the_unit_of_a_tier_of_demand_is_named(convert):
    site, printed = convert(case("urdb_tierunit.json"))
    assert "demand is billed by the kVA" in printed
    assert site.unbilled[0].demand_share == pytest.approx(1 / 0.95 - 1, abs=1e-6)


def test_a_tiers_plain_kw_does_not_hide_the_records_unit(convert):
    flat = {"flatdemandstructure": [tiers((1.2, None), unit="kW")] * 2, "demandratestructure": None}
    site, _ = convert(MADE_UP | flat | {"flatdemandunit": "kW daily"})
    assert {charge.per_kw for charge in site.demand_charges} == {36.5}


def test_a_unit_applies_only_to_its_own_kind_of_demand(convert):
    site, _ = convert(MADE_UP | {"demandRateUnits": "kW daily"})
    assert {round(charge.per_kw) for charge in site.demand_charges} == {4, 6, 304}


def test_a_row_of_the_databases_table_says_how_to_get_the_record(capsys):
    assert main(["data", "tariff", str(Path(__file__).with_name("cases") / "usurdb_row.csv")])
    assert "needed as JSON" in (message := capsys.readouterr().err) and "getpage=LABEL" in message


def test_a_station_file_is_not_replaced_unasked(convert):
    convert(MADE_UP)
    assert "--overwrite" in convert(MADE_UP)[1]
