"""What the words of a header mean. To recognise another language or synonym, add it here."""

import re
import unicodedata
from functools import lru_cache

_SYNONYMS = {
    # Time
    "date": "date day datum dato dag tag fecha dia data jour paiva pvm dt",
    "time": "time timestamp datetime stamp ts zeit uhrzeit zeitpunkt zeitstempel tid tidpunkt "
    "tidspunkt klokkeslett tijd aika horodatage mtu millis unix epoch when",
    "year": "year yr jahr annee ano anno jaar",
    "month": "month monat mois mes mese maand",
    "hour": "hour hours hr hrs he stunde stunden heure heures hora horas ora uur timme timer h",
    "minute": "minute minutes min mins minuten minutter minutos",
    "second": "second seconds sec secs sekunden s",
    "weekday": "weekday weekdays weekend week dow wochentag",
    "period": "interval period periode periodo slot quarter sp",
    "start": "start started starting begin beginning beginn from von ab anfang fra fran van debut "
    "inicio inizio alku created",
    "end": "end ended ending he stop stopped stopp finish finished to until till bis ende til "
    "slutt slut tot eind einde fin fine loppu",
    "arrival": "arrival arrive arrived plugin plugged connect connection connected entry checkin "
    "in ankunft ankomst aankomst arrivee llegada eingesteckt",
    "departure": "departure depart departed plugout unplug unplugged disconnect disconnection "
    "disconnected exit leave left checkout out abfahrt avreise vertrek salida ausgesteckt",
    "duration": "duration dauer duree duracion durata duur varighet varaktighet dwell length stay",
    "zone": "timezone tz zeitzone offset",
    "repeated": "repeated dst repeat",
    "utc": "utc gmt",
    "aside": "updated update modified published publish posted changed generated run done "
    "requested request estimated expected planned payment paid invoice idle full",
    # Prices
    "price": "price prices prc lmp lbmp spp rrp mcp smp hoep preis preise pris priser prix prijs "
    "precio preco prezzo hinta cena tariff tarif spot pun",
    "part": "congestion cong loss losses component mcc mlc mce mec ghg",
    "money": "cost costs fee amount revenue dollars rate kosten betrag cout",
    "value": "value values wert verdi valeur valor",
    "node": "node pnode hub location zone area region bus ptid point gebiet omrade sequence",
    "name": "name nom navn naam",
    "kind": "type kind class category",
    "unit": "unit units uom einheit eenheid unite currency",
    "load": "load demand volume generation forecast mw temperature",
    # Charging
    "energy": "energy energie energi energia consumption consumed verbrauch forbruk forbrukning "
    "verbruik consommation consumo lademenge usage",
    "watthours": "kwh wh mwh",
    "delivered": "delivered dispensed charged total geladen",
    "other": "savings saved capacity battery soc average avg mean per remaining cumulative solar",
    "meter": "meter zahlerstand",
    "power": "power pmax kw leistung puissance effekt vermogen potencia",
    "top": "max pmax maximum maximal maximale peak rated nominal",
    "charging": "charging charge lade recharge active",
    "parked": "park parking parked total session occupancy",
    "session": "session transaction event vorgang",
    "id": "id identifier uuid",
    "site": "site station garage location address facility standort city cp cpid chargepoint "
    "charger evse point borne pdc ladestation ladepunkt lot",
    "user": "user driver customer vehicle card",
    # Counts
    "count": "count counts flow arrivals vehicles cars evs volume",
    "gauge": "occupancy speed percent share",
}
# Words with no meaning here, known so that a header with no spaces can be cut at them.
_FILLERS = (
    "last ahead settlement delivery trade trading market local valid flag opr oper of at ept cet dk"
)
_CURRENCIES = " usd eur gbp aud cad nok sek dkk chf"
_MEANINGS: dict[str, set[str]] = {word: set() for word in (_FILLERS + _CURRENCIES).split()}
for _meaning, _words in _SYNONYMS.items():
    for _word in _words.split():
        _MEANINGS.setdefault(_word, set()).add(_meaning)
_NUMBER = ("number", "no", "nr", "num")  # an id in "Session no", but not in "NO1" or "No. of cars"
_ENERGY_UNIT = re.compile(  # the R of "kWhRequested" is not that of "kWhr"
    r"(?i)[km]wh(?:r(?!e))?|(?<![a-z])[km][-_ .]?w[-_ .·]?h(?:ours?|r)?(?![a-z])"
    r"|(?:kilo|mega)[-_ ]?watt[-_ ]?(?:hours?|stunden?)"
)
_PHRASES = {"time zone": "timezone", "plug in": "plugin", "plugged out": "plugout"}
# Compounds such as Strompreis and Ladedauer end in the word that matters.
_HEADS = ("price", "preis", "pris", "prijs", "hinta", "dauer", "energie", "datum", "zeit")
# What a driver says beforehand. Kept apart from the meanings, which also decide where a header is.
_STATEMENT = re.compile(
    r"\b(request|req\b|stated|estimated|expected|planned|desired|wanted|intended|declared|target"
    r"|scheduled|needed|required|geplant|gewunscht|wunsch|angefordert|prevu|souhait)"
)


def plain(text: str) -> str:
    """Without accents or full-width forms."""
    letters = unicodedata.normalize("NFKD", text).replace("ø", "o").replace("Ø", "O")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def key(text: str) -> str:
    """What is left of a name when case, accents, spaces and punctuation are ignored."""
    return re.sub(r"[\W_]+", "", plain(text).casefold())


@lru_cache(maxsize=4096)
def words(header: str) -> tuple[str, ...]:
    """The words of `kWhDelivered`, `INTERVALSTARTTIME_GMT` or `Start date`, in lower case."""
    text = _ENERGY_UNIT.sub(lambda unit: f" {unit[0][0].lower()}wh ", plain(header[:200]))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", text).casefold()
    text = " ".join(word for run in re.findall(r"[^\W\d_]+|\d+", text) for word in _cut(run))
    for phrase, word in _PHRASES.items():
        text = re.sub(rf"\b{phrase}\b", word, text)
    return tuple(text.split())


def before_unit(header: str) -> str:
    return re.split(r" ?[(\[]", header)[0]


def is_generic(header: str) -> bool:
    """Whether every word is known, so that none can be the name of a place."""
    return all(word in _MEANINGS for word in words(header))


@lru_cache(maxsize=4096)
def is_statement(header: str) -> bool:
    """Whether a column holds what was asked for or planned, and not what happened."""
    text = " ".join(words(header))
    if meanings(header) & {"energy", "watthours"}:
        text = text.replace("estimated", "")  # by the charger, of what it delivered
    return bool(_STATEMENT.search(text))


def meanings(header: str) -> frozenset[str]:
    found = words(header)
    numbered = {"id"} if found[-1:] and found[-1] in _NUMBER else set()
    return frozenset(numbered).union(*(_MEANINGS.get(word, ()) for word in found))


def _cut(run: str) -> tuple[str, ...]:
    if known := _known_words(run):
        return known
    head = next((head for head in _HEADS if run.endswith(head)), None)
    return (run.removesuffix(head), head) if head else (run,)


@lru_cache(maxsize=4096)
def _known_words(run: str) -> tuple[str, ...]:
    """`run` as a chain of known words, or nothing."""
    if run in _MEANINGS:
        return (run,)
    for size in range(min(len(run) - 2, 16), 1, -1):
        rest = run[size:]
        if run[:size] in _MEANINGS and len(rest) > 1 and (chain := _known_words(rest)):
            return (run[:size], *chain)
    return ()
