"""What exports call things, in the languages that we have met. Each is a pattern over a `key`."""

import re

from airobe_core.tables.formats import key

CLOCK = (
    r"(start|from|local)?(time|timeofday|clock|hours?|uhrzeit|zeit|tijd|tid|heure|hora|ora|stunde|uur|timme"
    r"|tunti|godzina|hodina|klockslag)(ending|beginning|ofday|start|from|von|cet)?"
    r"|he|(settlement|trading)?(period[oe]?|interval)(number|no|id)?"
)
ZONE = r"(timezone|tz|zeitzone|tijdzone|tidszone?|tidssone|aikavyohyke|fuseauhoraire|zonahoraria)(von|from)?"
DATE_PARTS = ("year|jahr|jaar|ano", "month|monat|maand|mes", "day|tag|dag|dia")
UNIT = r"(read|value|measurement|price)?units?(ofmeasure(ment)?)?|uom|.*(enhe[dt]|einheit|eenheid)|unite"
VALUE = (
    r"(read|meter|interval)?(value|reading|volume|amount|quantity|energy|usage|consumption|power)"
    r"|valeur|valore?|(mess)?wert|(energie)?menge|volum|waarde|varde|verdi|m(æ|a)ngde|maara|wartosc|"
)
TOTAL = (
    r"(daily|day|weekly|monthly|month|yearly|grand|sub|tages|monats|gesamt|dag|zwischen)?"
    r"(totals?|totaal|totalt|totale|sum|summe|summa|suma|gesamt|ialt|yhteensa|razem|average|mean)"
)
STATUS = r"status|quality|qualitat|qualite|kwaliteit|kvalitet|estado|stato|laatu|validity|validation|flag"
INVALID = (
    r"invalid[eo]?|notvalid|missing(data|value)?|no(data|value|reading)|notavailable|ungultig|fehlt|fehlend"
    r"|keinedaten|ongeldig|geengegevens|ontbreekt|mangler|manglende|ugyldig|ogiltig|saknas|puuttu(u|va)"
    r"|manquante?|mancante|sindatos|semdados|brakdanych"
)
VALID = r"valid[eo]?|ok|good|actual|real|measured|gultig|geldig|malt"
ESTIMATED = r"estim.*|substitut.*|interpol.*|geschat(zt)?|ersatzwert|beraknad|anslaet|arvioitu|stimat[oa]"
USUALLY_ENDS = "horodate|settlementdate"  # Enedis and AEMO

# A meter's flows. CONSUMPTION is the load to an inverter, and the import to a grid operator.
CONSUMPTION = (
    r"consumption|consumed|usage|verbrauch|gesamtverbrauch|verbruik|forbrukning|anvandning|forbru[gk]|kulutus"
    r"|consommation|consum[oi]|zuzycie|spotreba"
)
LOAD = (
    r"load|(house|home|household)(load|consumption|usage)?|haus(halts)?verbrauch"
    r"|huisverbruik|husforbru(g|k|kning)"
)
_GENERATION = (
    r"generation|generated|production|produced|yield|erzeugung|ertrag|produktion|opwek(king)?|opbrengst"
    r"|productie|produksjon|tuotanto|produccion|generacion|produzione|producao|geracao|produkcja|vyroba"
)
PV = (
    rf"(pv|solar|photovoltai[ck]s?|zonne|sol(cells?)?)?({_GENERATION})|({_GENERATION})(pv|solar|solaire)"
    r"|pv|solar|solaire|photovoltai([ck]s?|que)|fotovoltai(c[ao]|ka)|fotowoltaika|zonnepanelen|solceller"
)
IMPORT = (
    r"(grid)?import(ed)?|fromgrid|(netz)?bezug|(net)?afname|levering|kopt|inkop|uttag|k(j)?øbt?|kjøpt?"
    r"|(verkosta)?osto|soutirage|importa(tion|cion|cao|zione)|prelievo|prelevata|pobor|pobrana|odber"
)
EXPORT = (
    r"(grid)?export(ed)?|togrid|(grid)?feedin|(netz)?einspeisung|ruck(lieferung|speisung)|teruglevering"
    r"|injecti(e|on)|inmatning|sald|eksport|solgt|salg|myynti|exporta(tion|cion|cao)|esportazione|vertido"
    r"|vertida|surplusenergy|excedentes?|inyeccion|injecao|immissione|immessa|oddanie|oddana|pretoky?"
)
_ENERGY = (
    r"(energ(y|ie?|ia)|power|electricity|strom|stroom|leistung|el|sahkon"
    r"|measured|metered|gemessener?|registad[ao]|15|30|60)?"
)

_SUFFIX = r"(time|date|datetime|timestamp|zeit|zeitpunkt|tijd|tid|datum|dato|aika)?"
_END = rf"(interval|period)?(end|ends|ending|ende|einde?|slutt?|loppu|stop|until|till?){_SUFFIX}"
_END += "|to|bis|tot|fin|fine|fim|hasta|koniec"
_START = rf"(interval|period)?(start|starts|starting|begin|beginn|beginning|anfang|alku|from|fra){_SUFFIX}"
_START += "|von|van|från|début|debut|inizio|inicio|início|desde"


def says(pattern: str, text: str) -> bool:
    return bool(re.fullmatch(pattern, key(text)))


def flow(pattern: str) -> str:
    """With the words that add nothing: "Stromverbrauch in kWh" names what "Verbrauch" does."""
    return f"{_ENERGY}({pattern}){_ENERGY}(in|en|i)?"


def names_end(header: str) -> bool:
    return _has_word(_END, header) and not _has_word(_START, header)


def names_start(header: str) -> bool:
    return _has_word(_START, header) and not _has_word(_END, header)


def _has_word(pattern: str, header: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
    return any(re.fullmatch(pattern, word) for word in words)
