"""Bidding zones: the names that people use, and ENTSO-E's codes for them."""

import re

from airobe_core.tables import words

EIC_CODES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IE": "10Y1001A1001A59C",
    "IT-CALA": "10Y1001C--00096J",
    "IT-CNOR": "10Y1001A1001A70O",
    "IT-CSUD": "10Y1001A1001A71M",
    "IT-NORD": "10Y1001A1001A73I",
    "IT-SARD": "10Y1001A1001A74G",
    "IT-SICI": "10Y1001A1001A75E",
    "IT-SUD": "10Y1001A1001A788",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
}
_OTHER_NAMES = {"DE": "DE-LU", "GER": "DE-LU", "LU": "DE-LU", "TEL": "RO"}
# As SMARD and other statistics write them, in English and German.
_SPELLED_OUT = {
    "AT": "austria|osterreich",
    "BE": "belgium|belgien",
    "CH": "switzerland|schweiz",
    "CZ": "czechia|czechrepublic|tschechien",
    "DE-LU": "(germany|deutschland)(luxembo?urg)?",
    "FR": "france|frankreich",
    "HU": "hungary|ungarn",
    "IT-NORD": "northernitaly|italiennord",
    "NL": "netherlands|niederlande",
    "PL": "poland|polen",
    "SI": "slovenia|slowenien",
    **{f"DK{number}": f"(denmark|danemark){number}" for number in (1, 2)},
    **{f"NO{number}": f"(norway|norwegen){number}" for number in range(1, 6)},
    **{f"SE{number}": f"(sweden|schweden){number}" for number in range(1, 5)},
}
_NAMES = {code: name for name, code in EIC_CODES.items()} | _OTHER_NAMES


def area_name(text: str) -> str:
    """One spelling for a zone, whichever service or person wrote it."""
    name = text.strip().upper().removeprefix("BZN|").replace("_", "-")
    return _NAMES.get(name, name)


def area_of_header(header: str) -> str | None:
    """The zone that a column is named for, as in "Austria [€/MWh]"."""
    text = header.partition("[")[0]
    name = next(
        (name for name, spelled in _SPELLED_OUT.items() if words.says(spelled, text)), area_name(text)
    )
    return name if name in EIC_CODES else None


def eic_code(area: str) -> str:
    name = area_name(area)
    if name not in EIC_CODES and not re.fullmatch(r"\d\dY[0-9A-Z-]{13}", name):
        raise ValueError(f"give the zone's 16-character EIC code, or one of {', '.join(EIC_CODES)}")
    return EIC_CODES.get(name, name)
