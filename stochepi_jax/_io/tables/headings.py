"""What a column's heading says of time."""

import re

from ..._base.dating.dates import without_accents

_UNITS = {
    unit: re.compile(pattern)
    for unit, pattern in {
        "date": r".*dates?|date.*|.*datum|data|fecha|timestamp|period|periode|"
        r"日付|日期|年月日|날짜|일자|дата",
        "time": r"t|times?|tiempo|temps|tempo|zeit|时间|時間",
        "hour": r"hours?|hr|heure|hora|stunde",
        "day": r"(study|julian|cal|epi)?days?(no|num|number)?|dd|doy|yday|jours?|tage?|dias?|"
        r"giorno|dag|日|天|일|день",
        "week": r".*(weeks?|woche)(no|num|number|end|ending|start)?|wk|kw|ew|se|semaine|semana|"
        r"settimana|vecka|uge|uke|.*[週周]次?|주|주차|неделя",
        "month": r".*(months?|monat)|mm|mon|mois|mes|mese|maand|年?月份?|월|месяц",
        "quarter": r".*quarter|qtr|quartal|trimestre",
        "year": r".*(years?|jahr)|yr|yy|yyyy|annee|an|ano|anno|jaar|年[份度]?|년|연도|год",
        "season": r".*seasons?|saison|temporada|stagione|seizoen|シーズン",
    }.items()
}
_COUNTED = (
    r"(cases?|deaths?|counts?|admissions?|hospitali[sz]ations?|infections?|positives?|tests?|"
    r"reports|notifications?|visits?|patients?|cas|deces|casos|casi|falle|anzahl)"
)
_COUNT = re.compile(rf"((new|daily|weekly|total|confirmed|reported|cumulative) )*{_COUNTED}")
_MEASURE = re.compile(
    rf"\b({_COUNTED}|per|rate|new|incidence|age|ago|lag|delay|stay|duration|mean|avg|average)\b"
    r"|\b(day|jour|dia) (of |the |de |la )*(week|semaine|semana)|\bweek ?day\b"
)
_LABEL = re.compile(r"(^| )(id|code|no|nr|number|index|row|rank|age|group|unnamed|x)( |$)|^\W*$")
_SPAN = r"(week|wk|woche|semaine|semana|month|quarter|period|interval|date|day)"
_OF = r" ?(of |the |de |la )*"
_DATED_BY = {
    "end": re.compile(
        rf"{_SPAN} ?(end|to\b|fin\b|se terminant|que termina)|wochenende"
        rf"|\b(end|ending|ended|last day|fin|ende){_OF}{_SPAN}"
        r"|^(we|end|ending|to|until|bis)$|^w e\b"
    ),
    "start": re.compile(
        rf"{_SPAN} ?(start|begin|commenc|from\b|debut)|wochenbeginn"
        rf"|\b(start|starting|beginning|first day|debut|inicio){_OF}{_SPAN}"
        r"|^(week of|semaine du|wc|start|begin|from|von)$|^w c\b"
    ),
}


def words_in(heading: str) -> str:
    """Its words in lower case, with a space between each two."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200])
    return " ".join(re.findall(r"[^\W_]+", without_accents(parted)))


def units_in(heading: str) -> set[str]:
    """The units it names, such as "week" or "date". "weekday" and "cases a week" name none."""
    words = words_in(heading)
    if _MEASURE.search(words):
        return {"date"} if re.search(r"\bdate\b", words) else set()
    return {unit for unit, form in _UNITS.items() if any(map(form.fullmatch, words.split()))}


def dated_by_in(heading: str) -> str | None:
    """The side that a date marks: "end" for "week ending", and "start" for "week commencing"."""
    words = words_in(heading)
    return next((side for side, form in _DATED_BY.items() if form.search(words)), None)


def period_in(heading: str) -> str | None:
    named = units_in(heading) | ({"week"} if re.match(r"w ?[ec]\b", words_in(heading)) else set())
    return next((unit for unit in ("week", "month", "quarter") if unit in named), None)


def week_system_in(heading: str) -> str | None:
    found = re.search("(iso|kw|woche)|mmwr|epi|cdc", heading, re.I)
    return found and ("iso" if found[1] else "mmwr")


def names_a_count(heading: str) -> bool:
    return bool(_COUNT.fullmatch(words_in(heading)))


def names_a_label(heading: str) -> bool:
    """Whether evenly rising numbers under it are codes, and no times."""
    return bool(_LABEL.search(words_in(heading)) or _MEASURE.search(words_in(heading)))
