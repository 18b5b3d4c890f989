"""The stations of a mix: each one that is listed, with each combination of the drawn settings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from evcs_torch._axes import axes_of, combinations, count_combinations, shown, spelled
from evcs_torch._config import full_key, merge, nest, setting_keys, validate
from evcs_torch._errors import InputError
from evcs_torch._progress import progress_bar
from evcs_torch.data._source import PATH_FIELDS
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._station import MAX_MIXED, Place, Station

# The simulator holds each of these once for the whole batch.
_SHARED = (
    *("slot_minutes", "whole_slots", "drivers", "min_kw", "pausing", "enforce_floor", "headroom"),
    *("unmet_penalty_per_kwh", "max_short_share"),
    *("battery", "circuits", "fuses", "phases", "volts"),
)
_QUIET_MEMBERS = 8  # so many are read in a few seconds


class Member(NamedTuple):
    """One of the stations that episodes are drawn from."""

    number: int  # in the list of stations, from 0
    drawn: dict[str, Any]  # the value of each drawn setting, by the user's name for it
    place: Place

    @property
    def label(self) -> str:
        values = spelled({key: shown(value) for key, value in self.drawn.items()})
        return f"station {self.number + 1}" + (f" with {values}" if values else "")


def members_of(station: Station) -> list[Member]:
    """Return the stations that episodes are drawn from. Without a mix, that is only `station`."""
    places, axes = [station, *station.mix.stations], axes_of(station.mix.draw, "draw")
    count = len(places) * count_combinations(axes)
    if count > MAX_MIXED:
        raise InputError(
            f"The stations and the drawn settings make {count:,} combinations, and the limit is "
            f"{MAX_MIXED}. Draw fewer values, or let settings move together as in a+b."
        )
    _check_drawn([key for axis in axes for key in axis.keys])
    members = [
        Member(number, drawn, _with_drawn(place, drawn) if drawn else place)
        for number, place in enumerate(places)
        for drawn in combinations(axes)
    ]
    undrawn = Member(0, {}, station)  # which gives the scaling and the validation days
    for member in members:
        _require_alike(undrawn, member)
    return members


def _check_drawn(keys: list[str]) -> None:
    settings = [full_key(key, list(setting_keys(Station))) for key in keys]
    for setting in settings:
        table, _, name = setting.partition(".")
        if table not in Place.model_fields or name in PATH_FIELDS:
            raise InputError(
                f"{setting} cannot be drawn. The task is the same in every episode, and other "
                "files need a station of their own in the list."
            )
        if settings.count(setting) > 1:
            raise InputError(f"{setting} is drawn twice. Give all its values in one list.")


def _with_drawn(place: Place, drawn: dict[str, Any]) -> Place:
    tables = place.model_dump(include=set(Place.model_fields))
    changes = nest(drawn, list(setting_keys(Place)))
    if "arrival_scale" in changes.get("data", {}) and place.data.has("sessions"):
        raise InputError(
            "arrival_scale cannot be drawn at a station with real stays, where it does nothing. "
            "To vary the size of such a station, draw overlaid_weeks."
        )
    return validate(Place, merge(tables, changes))


def _shared(place: Place) -> dict[str, Any]:
    site = place.site
    shared = {name: getattr(site, name) for name in _SHARED}
    shared["the number of demand charges"] = len(site.charges)
    return shared | ({"max_kw": site.max_kw} if site.whole_slots else {})


def _require_alike(first: Member, other: Member) -> None:
    ours, theirs = _shared(first.place), _shared(other.place)
    differences = [
        name if isinstance(value, tuple | dict) else f"{name} ({value} and {theirs[name]})"
        for name, value in ours.items()
        if value != theirs.get(name, value)
    ]
    if differences:
        raise InputError(
            f"All stations of a batch must follow one set of rules, but {first.label} and "
            f"{other.label} differ in {', '.join(differences)}. Give each of these as a setting "
            "too, so that they agree."
        )


def in_turn(members: Sequence[Member]) -> Iterator[Member]:
    """Yield each member, and show how far a long list has come."""
    with progress_bar("stations", len(members), len(members) > _QUIET_MEMBERS) as update:
        for done, member in enumerate(members, 1):
            yield member
            update(done, member.label)


def with_room_for(scaling: Scaling, timelines: Sequence[Timeline]) -> Scaling:
    """The same scaling, with a list of vehicles that is long enough for the busiest station."""
    busiest = max(int(timeline.plugged_in().max()) for timeline in timelines)
    return scaling.model_copy(update={"ports": max(scaling.ports, busiest)})
