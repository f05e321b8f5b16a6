"""What a column's name says about it."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """'SettlementPoint_Price ($/MWh)' becomes 'settlement point price $ mwh'."""
    name = re.sub(r"(?i)[km]wh?(?![a-z])", lambda unit: unit[0].capitalize(), unicodedata.normalize("NFKC", name[:200]))
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[$€£¢%]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def squashed(name: str) -> str:
    return words(name).replace(" ", "")


class Meaning:
    """`name in MEANING` says whether the name has that meaning."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)

    def __contains__(self, name: str) -> bool:
        return self._pattern.search(words(name)) is not None


TIME = Meaning(
    r"time|date|datum|stamp|epoch|unix|interval|period|hour|\b(start|end|from|day|dt|ts|hr|he|year|mtu|millis)\b"
)
START = Meaning(r"start|begin|\b(from|hb|beg)\b")
END = Meaning(
    r"(\b|interval|hour|period|time|date|stamp)end(s|ed|ing|time|date|utc|\b)|\b(he|stop|until|opr hr)\b|^to\b"
)
BOOKKEEPING = Meaning(r"publish|updat|creat|modif|retriev|export|download|insert|issued|posted|as ?of|\bbill")
HOUR = Meaning(
    r"^(?!.*(repeat|flag|price|lmp|load|k ?w|m ?w|usage|watt|\bper\b)).*(hour(?!ly)|\b(hr|he|hb|hora|heure|stunde)\b)"
)
MINUTE = Meaning(r"^(\w+ )?(minutes?|min)$")
PERIOD = Meaning(r"^(opr|delivery|settlement|trading|trade)? ?(interval|period)( ?(num|number|no|id|index))?$")
REPEATED_HOUR = Meaning(r"dst|repeat")
ZONE = Meaning(r"time ?zone|^tz$|utc ?offset|^offset$")
UNIT = Meaning(r"^(\w+ )?(units?|uom)$|^unit ?of ?measure")

NODE = Meaning(
    r"node|location|(?<!time)(?<!time )zone|hub|settlement ?point(?! ?type)|resource|region|area|^name$|ptid"
)
METER = Meaning(r"meter|site|account|channel|service|facility|building|device|direction")
MARKET = Meaning(r"^market( ?(run ?id|type|name|id))?$")
KIND = Meaning(r"type$")
COMPONENT = Meaning(r"^(lmp ?type|(xml ?)?data ?item)$")
IDENTIFIER = Meaning(r"\b(id|ptid|number|num|no)$|^(unnamed|index)|^(p?node|meter|account|site|channel)(id)?$")
NOT_A_VALUE = Meaning(
    r"^(time|year|month|day|week|weekday|second|quarter|pos|group|row|version|voltage|x|)$|duration|length|flag|quality|status"
)

PRICE = Meaning(r"price|preis|prix|precio|lmp|lbmp|[$€£¢]|\b(prc|spp|rrp|mcp|smp|usd|eur|cents?|rate)\b|per ?[mk]wh")
MARKET_PRICE = Meaning(r"^(real ?time|day ?ahead|rtm?|dam?|actual)$")
SUM_OF_MONEY = Meaning(r"^(?!.*(price|lmp|rate|unit|marginal|[mk]w)).*\b(cost|amount|charges?)\b")
PRICE_PART = Meaning(r"congest|loss|ghg|greenhouse|shadow|\b(mc[cel]|mlc|mec|cong)\b")
ENERGY_PART = Meaning(r"energy|\bene\b")
LOAD = Meaning(r"load|demand|usage|consum|power|energy|import|deliver|watt|\b[km]?w(h|hrs?)?\b")
NOT_LOAD = Meaning(
    r"\b[km]?va(r|rh|h)?\b|reactive|apparent|export|received|generat|solar|\bpv\b"
    r"|cost|factor|volt|\bamp|^current( a)?$|%|percent"
)
WEATHER = Meaning(r"temp|humid")
DEFERRABLE = Meaning(r"defer|flexible")
CUMULATIVE = Meaning(r"cumul|register")
NOT_POWER = Meaning(r"share|fraction|ratio|percent|%|deadline|\bnon|inflex")

HOUR_OF_DAY = re.compile(r"(?:he|hb|hr|h|hour(?: ?ending| ?beginning)?)?[ _]?(\d{1,2})(?:\.0+|[x*])?", re.IGNORECASE)
