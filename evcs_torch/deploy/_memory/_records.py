"""What is remembered of the newest call. The state file holds it as JSON, with these names.

Times are microseconds since 1970. No id is among these figures, only keyed hashes of ids.
"""

from dataclasses import dataclass, field
from typing import NamedTuple


class Profile(NamedTuple):
    """What a profile lets its charger draw."""

    form: str  # a hash of all else that it says, such as its connector and its unit
    now_kw: float
    later_kw: float
    until_us: int  # when the one gives way to the other

    def kw_at(self, time_us: int) -> float:
        """A call for the start of a slot is made just before it, so `now_kw` still holds then."""
        return self.now_kw if time_us <= self.until_us else self.later_kw


class Holding(NamedTuple):
    """What is known of the profile in a charger."""

    held: tuple[Profile, ...] = ()  # it has one of these, most likely the first; none if unknown
    is_sure: bool = False  # whether it has taken the last profile that was meant for it
    sent: Profile | None = None  # the one that the newest answer listed
    place: int = 0  # of that one in the list


@dataclass
class Stay:
    """A vehicle that is plugged in. Each call changes a `copy`, as it may yet be refused."""

    arrival_us: int
    counted_us: int  # up to when its energy is in the site's counter
    top_kw: float
    driver: str | None = None
    is_forgotten: bool = False  # its driver has asked to be, so the stay will not be kept
    transaction: str | None = None
    stated_departure_us: int | None = None
    stated_kwh: float | None = None
    delivered_kwh: float | None = None  # as last reported, as is the next
    need_kwh: float | None = None
    kw: float | None = None  # as last granted
    rose_us: int = 0  # when its limit last rose
    pauses: int = 0
    measured_top_kw: float | None = None
    holding: Holding = field(default_factory=Holding)

    def copy(self) -> "Stay":
        return Stay(**vars(self))


@dataclass(frozen=True)
class Call:
    """The site after a call."""

    time_us: int
    until_us: int
    first_us: int  # the time of the file's first call, or of the first after a long break
    digests: tuple[str, ...] = ()  # of the latest calls at this time, with this one's last
    stays: dict[str, Stay] = field(default_factory=dict)  # by the hash of the vehicle's id
    battery_kw: float = 0.0
    slow_us: int | None = None  # when a slow vehicle was last seen
    # What callers gave for the month of the first call: the vehicles' own peak, then the site's.
    given_peaks_kw: tuple[float, ...] = ()
