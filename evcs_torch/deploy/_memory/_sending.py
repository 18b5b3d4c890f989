"""Which profile each charger holds, which ones must be sent, and in what order.

A back end sends an answer's list in order, and stops at the first charger that does not accept.
It then calls again, with that vehicle marked `silent`. So a call with no such mark confirms the
whole of the last list, unless it comes early and a listed vehicle has left.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from evcs_torch.deploy._memory._records import Holding, Profile
from evcs_torch.reading._calendar import MINUTE_US

SETTLING_US = MINUTE_US  # in which a vehicle follows a new limit, and its meter shows it
_MOST_CANDIDATES = 4  # beyond that, they are merged into one that allows as much as any
_FALLS, _IN_DOUBT, _RISES = range(3)


class Turn(NamedTuple):
    """A profile's place in a safe order: the lowest goes first."""

    kind: int
    rise_kw: float
    later_rise_kw: float

    @property
    def is_a_rise(self) -> bool:
        return self.rise_kw > 0 or self.kind == _RISES


def settled(
    holdings: Mapping[str, Holding],
    silent: Collection[str],
    just_left: Collection[str],
    resend: bool,
    now_us: int,
) -> dict[str, Holding]:
    """What each charger holds, now that a new call says how the last list went.

    Args:
        silent: The list stopped at the first of these vehicles.
        just_left: It most likely did not stop at these, but one may have refused as it left.
        resend: Whether it is unknown how far the back end got.
    """

    def first_place(names: Collection[str]) -> int:
        places = [each.place for name, each in holdings.items() if each.sent and name in names]
        return min(places, default=len(holdings))

    stopped_at, in_doubt_from = 0 if resend else first_place(silent), first_place(just_left)
    result = {}
    for name, holding in holdings.items():
        held, is_sure = holding.held, holding.is_sure and not resend and name not in silent
        if holding.sent and holding.place >= stopped_at:
            held, is_sure = (*held, holding.sent) if held else (), False
        elif holding.sent and holding.place >= in_doubt_from:
            held, is_sure = (holding.sent, *held), False
        elif holding.sent:
            held, is_sure = (holding.sent,), True
        if name in silent or len(held) > _MOST_CANDIDATES:
            held = _as_much_as_any(held, now_us)
        result[name] = Holding(held, is_sure)
    return result


def _as_much_as_any(held: tuple[Profile, ...], now_us: int) -> tuple[Profile, ...]:
    """What a silent charger's reserve allows for, as one profile."""
    if len(held) < 2:
        return held
    until_us = max(each.until_us for each in held)
    return (Profile("", reserve_kw(held, now_us), max(each.later_kw for each in held), until_us),)


def reserve_kw(held: tuple[Profile, ...], now_us: int) -> float:
    """The most that a charger with one of these may draw, from now on."""
    return max(max(*_possible_kw(each, now_us), each.later_kw) for each in held)


def _possible_kw(profile: Profile, now_us: int) -> tuple[float, float]:
    """Just after its slot has ended, a charger may or may not have begun its fallback."""
    return profile.kw_at(now_us - SETTLING_US), profile.kw_at(now_us + 1)


def granted_kw(profile: Profile, now_us: int) -> float:
    """The limit under which a reading of this moment was taken, or the lower of two."""
    return min(profile.kw_at(now_us), profile.kw_at(now_us - SETTLING_US))


def must_send(holding: Holding, new: Profile, now_us: int) -> bool:
    """False only if the charger surely holds a profile that does the same from now on."""
    if not holding.is_sure:
        return True
    (old,) = holding.held
    has_same_limits = {*_possible_kw(old, now_us)} == {new.now_kw} and old.later_kw == new.later_kw
    return not (old.form == new.form and has_same_limits)


def turn_of(holding: Holding, new: Profile, now_us: int) -> Turn:
    """Limits that fall go before those that rise, so no sum is exceeded on the way."""
    if not holding.held:  # it may be on a default of 0 A, or on no limit at all
        return Turn(_IN_DOUBT if new.now_kw else _FALLS, new.now_kw, 0.0)
    possible_kw = [kw for each in holding.held for kw in _possible_kw(each, now_us)]
    kind = _RISES if new.now_kw >= max(possible_kw) else _IN_DOUBT
    kind = _FALLS if new.now_kw <= min(possible_kw) else kind
    likeliest = holding.held[0]
    return Turn(kind, new.now_kw - likeliest.kw_at(now_us), new.later_kw - likeliest.later_kw)
