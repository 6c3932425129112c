"""The months by name: busybox and journalctl write them in the system's language."""

from __future__ import annotations

import re
import unicodedata

# How the names begin, without accents, in the languages of Europe, Turkish and Indonesian.
_BEGINNINGS = (
    "jan ene gen ian sty led oca tammi saus sij янв яну січ јан сту ιαν",
    "feb fev lut uno sub helmi vas velj veeb фев феб лют φεβ",
    "mar mrz mrt maa bre kov ozu мар бер сак μαρ",
    "apr avr abr kwi dub nis huhti bal tra апр кві кра απρ",
    "may mai mag mei maj kve touko geg svi маи мая мај тра μαι",
    "jun juin juun giu iun cze cen haz kesa birz июн юни јун чер чэр ιουν",
    "jul juil juul lug iul lip cec tem heina liep июл юли јул лип ліп ιουλ",
    "aug aou ago ag sie srp elo rugp kol авг сер жні αυγ",
    "sep set szep wrz zar eyl syys rugs ruj сен сеп вер σεπ",
    "oct okt ott out paz rij eki loka spal окт жов кас οκτ",
    "nov noi lis kas marras lapkr stu ноя ное нов лис ліс νοε",
    "dec dez dic des det gru pro ara joulu дек дец гру сне δεκ",
)
_MONTHS = {name: number for number, names in enumerate(_BEGINNINGS, 1) for name in names.split()}
_CHINESE = "一月 二月 三月 四月 五月 六月 七月 八月 九月 十月 十一月 十二月"
_MONTHS.update((name, number) for number, name in enumerate(_CHINESE.split(), 1))


def number_of(name: str) -> int | None:
    if numbered := re.match("[0-9]+", name):
        return int(numbered[0])
    letters = unicodedata.normalize("NFD", name.lower())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    beginnings = (plain[:length] for length in range(len(plain), 1, -1))
    return next(filter(None, map(_MONTHS.get, beginnings)), None)
