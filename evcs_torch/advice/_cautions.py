"""What a reader must know before trusting the figures."""

from math import ceil
from typing import Any

from evcs_torch.advice._case import Case, count_statements, turned_away_share
from evcs_torch.advice._options import NOTABLE_SAVING
from evcs_torch.advice._words import at_most, money, option_name
from evcs_torch.baselines._promise import AIM_SHARE
from evcs_torch.reading._notes import is_warning

_LEAST_DAYS = 28  # to fit on, and to judge on
_LEAST_MONTHS = 3  # to show how peaks vary
_LEAST_STAYS = 100
_MOSTLY = 0.5
_AS_NEEDED = "What a driver took in the log is taken as what that driver needed. "
_IDLE_BATTERY = " The battery is taken to be idle today, and in the section on the connection."


def warnings_for(case: Case, advice: dict[str, Any]) -> list[str]:
    """For the top of the page."""
    found = [*_generated(case, advice), *_too_short(case, advice), *_no_gain(advice)]
    found += [*_trade_off(advice), *_parts_without_statements(case), *_too_few_ports(case)]
    if case.carbon and case.carbon.filled_share > _MOSTLY:
        found.append(
            "The carbon intensity is of other days than the test days, so the tonnes are rough."
        )
    now, smart = (advice[name]["short_share"] for name in ("now", "smart"))
    if now > case.short_limit:
        found.append(
            f"The site's power limit already leaves {now:.1%} of drivers short when all charge on "
            "arrival. See the report's section on the connection."
        )
    if smart > max(now, case.short_limit):
        found.append(
            f"The chosen policy left {smart:.1%} of drivers short on the test days, though it was "
            f"chosen to leave {at_most(case.short_limit)} short. See the report's section on the "
            "drivers."
        )
    return found + [note.removeprefix("Warning: ") for note in case.notes if is_warning(note)]


def _generated(case: Case, advice: dict[str, Any]) -> list[str]:
    if not advice["generated"]:
        return []
    notes = [note for note in case.notes if "are generated" in note]
    text = " ".join([*notes, "So these figures say nothing certain about a real site."])
    if case.planned:
        others = [] if notes[0].startswith("The stays are") else notes
        assumed = "The site is only planned, so its use is assumed. Check that use in the report."
        return [" ".join([assumed, *others])]
    if not case.has_log:
        return [
            "No log and no kind of site was given, so the stays below are not those of your site. "
            f"Give --sessions LOG, or --kind with --chargers. {text}"
        ]
    return [text]


def _too_few_ports(case: Case) -> list[str]:
    """Warn of too few chargers. Visitors may find a site full, but a fleet or a log should fit."""
    share = turned_away_share(case.test)
    must_all_fit = case.has_log or any(each.per_day for each in case.settings.generator.vehicles)
    if not must_all_fit or share <= case.short_limit:
        return []
    return [
        f"There are too few chargers: {share:.1%} of the vehicles find none free, and get nothing. "
        "The figures below are for the others only."
    ]


def _too_short(case: Case, advice: dict[str, Any]) -> list[str]:
    days = {name: span["count"] for name, span in advice["days"].items()}
    fitted, months = days["training"] + days["validation"], len(advice["months"])
    if min(fitted, days["test"]) < _LEAST_DAYS:
        return [
            f"The data is too short to rely on: {fitted} days to set a policy up and "
            f"{days['test']} to judge it, where each needs {_LEAST_DAYS}. Take the figures as a "
            "first hint."
        ]
    if (stays := len(case.days[case.drivers].validation.stays.id)) < _LEAST_STAYS:
        return [
            f"The data is too short to choose with confidence: the validation days hold {stays} "
            f"stays, where {_LEAST_STAYS} are needed to tell how many drivers are left short."
        ]
    if case.settings.site.charges and months < _LEAST_MONTHS:
        return [
            f"The data is too short for demand charges: the test days hold {months} monthly "
            "bill(s), so the interval does not show how peaks vary."
        ]
    return []


def _no_gain(advice: dict[str, Any]) -> list[str]:
    saving, least = advice["saving"], NOTABLE_SAVING * abs(advice["now"]["net_cost"])
    if advice["limit"]["saving"]["money"] <= least:
        return ["There is nothing to gain: even perfect foresight would save under 1%."]
    if saving["money"] <= least:
        return [] if advice["trade_off"] else [_why_nothing_is_saved(advice, least)]
    if not saving["money_interval"] or saving["money_interval"][0] <= 0:
        return ["The saving is not certain: on other days like these there may be none."]
    return []


def _why_nothing_is_saved(advice: dict[str, Any], least: float) -> str:
    """Explain why nothing is saved, without denying a saving that the page's table shows."""
    clear_gains = [
        option
        for option in advice["options"]
        if option["short_share"] <= advice["short_limit"]
        and (option["saving"]["money_interval"] or [0])[0] > least
    ]
    if clear_gains:
        best = max(clear_gains, key=lambda option: option["saving"]["money"])
        result = _on_test_days(advice, best, f"'{option_name(best)}'")
        return (
            "The validation days and the test days disagree, so the data is too short to choose. "
            f"The chosen policy saved under 1% on the test days. {result}"
        )
    if advice["policy"]["name"] == "immediate":
        return (
            "There is nothing to gain with what the site knows: on the validation days, no "
            "policy beat charging on arrival without leaving drivers short. See the report's "
            "section on asking drivers."
        )
    return "There is nothing to gain: on the test days the chosen policy saved under 1%."


def _trade_off(advice: dict[str, Any]) -> list[str]:
    if not (missed := advice["trade_off"]):
        return []
    stays, allowed = missed["validation_stays"], missed["allowed_short_share"]
    is_same_policy = missed["policy"] == advice["policy"]["name"]
    rival = "A bolder setting of the chosen policy" if is_same_policy else "Another policy"
    subject = "that setting" if is_same_policy else f"that policy ('{option_name(missed)}')"
    text = (
        f"There is a trade-off between the bill and the drivers. {rival} saved more on the days "
        f"that were used for choosing, but it left {missed['validation_short']:,} of {stays:,} "
        f"drivers short there ({missed['validation']['short_share']:.1%}), and at most "
        f"{allowed:.1%} are allowed. {_on_test_days(advice, missed, subject)} To allow it, give "
        f"--max-short-share {_promise_for(missed):g} or more."
    )
    if missed["may_be_chance"]:
        text += (
            f" A sample of {stays:,} drivers is too small to choose between the two: that policy "
            "may well keep the promise. More days of data would tell."
        )
    return [text]


def _promise_for(option: dict[str, Any]) -> float:
    """The least promise, in steps of a tenth of a per cent, under which it would be chosen."""
    share = option["validation"]["short_share"] / (1 if option["promised"] else AIM_SHARE)
    return min(ceil(1000 * share), 999) / 1000


def _on_test_days(advice: dict[str, Any], option: dict[str, Any], subject: str) -> str:
    """Return a sentence on the option's result, in which it is called `subject`."""
    saving = option["saving"]
    share = "" if saving["share"] is None else f" ({saving['share']:z.0%})"
    return (
        f"On the test days, {subject} saved "
        f"{money(saving['money'], advice['currency'])}{share} and left "
        f"{option['short_share']:.1%} of drivers short."
    )


def _parts_without_statements(case: Case) -> list[str]:
    parts = zip(("training", "validation", "test"), case.days["stated"], strict=True)
    silent = [name for name, part in parts if part and not count_statements(part)]
    if not (case.has_statements and silent):
        return []
    return [
        f"The log holds statements by drivers, but none on the {' or '.join(silent)} days. So the "
        "report cannot show what asking drivers is worth."
    ]


def assumptions(case: Case) -> list[str]:
    """All that was assumed, cut or generated."""
    site, test = case.settings.site, case.test
    found = [note for note in case.notes if not is_warning(note)] + list(case.assumed)
    found.append(
        "Today every vehicle is taken to charge at full power from its arrival"
        f"{', within the power limit, the most urgent first' * site.is_limited}."
        f"{_IDLE_BATTERY * bool(site.battery)}"
    )
    rate = "falls as it fills" if test.taper else "is constant"
    found.append(
        f"{_AS_NEEDED * case.has_log}A vehicle's highest charging power {rate}, and is "
        f"{site.max_kw:g} kW where none is given. Power is set, and peaks are measured, every "
        f"{site.slot_minutes} minutes."
    )
    pays = [f"{site.market_share:.0%} of the market price"] if site.market_share else []
    pays += ["the tariff"] if site.tariff else []
    pays += [f"{len(site.charges)} demand charge(s)"] if site.charges else []
    found.append(
        f"The bill is {' and '.join(pays) or 'empty'}. It holds no other fee or tax, and nothing "
        "for the equipment that smart charging needs."
    )
    if not site.min_kw:
        found.append(
            "Chargers are taken to work at any power, however low. Real ones stop below 6 A, and "
            "--set min_kw=1.4 allows for that."
        )
    if not case.has_statements:
        found.append(
            "In the section on asking drivers, the drivers' statements are generated. Unless the "
            "station file says otherwise, their errors are like those of the drivers at one "
            "workplace in California."
        )
    if test.turned_away.sum():
        turned_away = test.turned_away.sum()
        found.append(f"{turned_away:,.0f} arrivals on the test days found no free charger.")
    return found + _of_the_tariff(case) + _of_carbon(case)


def _of_the_tariff(case: Case) -> list[str]:
    site, found = case.settings.site, []
    if any(charge.ratchet for charge in site.charges):
        found.append(
            "The ratchet assumes that there was no charging in the months before the test days. "
            "The policies keep each month's peak low, and do not know when a ratchet has already "
            "raised the billed kW."
        )
    periods = (*site.tariff, *site.charges)
    if not site.holidays and any(len({*each.weekdays}) < 7 for each in periods):
        found.append(
            "Holidays are billed as other days. --set holidays=US, or your dates, changes that."
        )
    return found


def _of_carbon(case: Case) -> list[str]:
    if not (carbon := case.carbon):
        return []
    found = ["Carbon is counted for what charging adds to the import. An export earns no credit."]
    if carbon.price_per_tonne:
        found.append("The policies use the usual carbon intensity of each hour of the day.")
    if carbon.filled_share:
        found.append(
            f"The carbon intensity is not given for {carbon.filled_share:.1%} of the test days. "
            "The series' mean for the same hour is used instead, from the same month where "
            "possible."
        )
    return found
