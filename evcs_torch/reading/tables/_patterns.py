"""The spellings of dates, times and numbers. Each works in Python's `re` and in Arrow's RE2."""

BLANKS = (
    *("", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n/e", "#n/a", "nan", "nat"),
    *("null", "none"),
)

MONTHS = {
    name: month
    for month, names in enumerate(
        (
            *("jan jän ene gen", "feb fév fev", "mar mär mrz mrt maa", "apr avr abr"),
            *("may mai maj mei mag", "jun juin giu", "jul juil lug", "aug aoû aou ago", "sep set"),
            *("oct okt ott", "nov", "dec dez déc des dic"),
        ),
        start=1,
    )
    for name in names.split()
}
_MONTH = f"(?:{'|'.join(MONTHS)})[a-zé]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|[a-zé]{2,10}\.?, +|[a-z]{2}\.? )?"
DATE = (
    rf"{_WEEKDAY}(?P<a>\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?(?P<mark>[-/. 年]) ?"
    rf"(?P<b>\d{{1,2}}|{_MONTH})(?:st|nd|rd|th)?[-/., 月]+(?P<c>\d{{1,4}})[.日]?"
)
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[ab]?[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap]\.?m\.?|)(?: ?uhr)?"
)
_ZONE = (  # of a name and an offset, as in `CEST+0200`, the offset counts
    r" ?\(?(?:[a-z]{2,4}t ?)??"
    r"(?P<zone>z|[a-z]{2,4}t|utc|me[s]?z|(?:utc|gmt)? ?[+-]\d{1,2}(?::?\d\d)?|)\)?"
)
# The zone once more by name, as Go, Java and JavaScript add it.
_ZONE_AGAIN = r"(?: utc| [a-z]{2,4}t|\[[a-z/_]+\]| \([^()\d]*\))?"

# All of these expect lower case.
STAMP = rf"^{DATE}(?:(?:[t_]|,? (?:- |at |kl\.? )?|,){_CLOCK})?{_ZONE}{_ZONE_AGAIN}$"
CLOCK = rf"^{_CLOCK}{_ZONE}$"
COMPACT_STAMP = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _:]?([0-2]\d):?(\d\d)?:?(\d\d)?)?(z?)$"
# The end of `01.01.2023 00:00 - 01.01.2023 00:15`, after a time of day.
RANGE_END = "(\\d:\\d\\d[^-\u2013]*?|t\\d\\d:\\S+)(?: (?:-|to|bis) | ?\u2013 ?).*$"
CLOCK_RANGE = (
    "^(\\d{1,2}(?:[:.]\\d\\d)?(?: ?[ap]m)?) ?[-\u2013] ?\\d{1,2}(?:[:.]\\d\\d)?(?: ?[ap]m)?$"
)
# Hour numbers, where a suffix can mark the hour that is repeated in autumn: 02X, 3B, 2*.
HOUR_NUMBER = r"^(?:he|hour|h)? ?(?P<number>\d{1,3})(?:\.0+)? ?(?P<suffix>[abx*]?)$"

_AFFIX = r"(?:[$€£¢]|eur|usd|gbp|aud|cad|nok|sek|dkk|chf|kr|ct|cents?|p|c|øre|öre)"
NUMBER_AFFIX = rf"{_AFFIX}? ?(?:/|per )? ?(?:[km]?wh|kw)$|{_AFFIX}$|^{_AFFIX}|[$€£]"
