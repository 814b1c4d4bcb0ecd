"""From bytes to text, where a file does not say which code page it is in."""

import io
import itertools
import unicodedata
from collections.abc import Sequence

from ..._base.errors import InputError
from ..._base.files import unicode_in

_CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp949", "big5", "cp1251", "cp1250", "mac_roman")
# The bytes of each East Asian code page's everyday characters. Text that is read in the wrong one
# strays into the rest.
_EVERYDAY = {
    "cp932": (0x8140, 0x9872),
    "gb18030": (0xA1A1, 0xD7F9),
    "cp949": (0xA1A1, 0xC8FE),
    "big5": (0xA140, 0xC67E),
}
# Headings of surveillance tables. A few characters are too few for statistics, but a word tells.
_WORDS = {
    "cp932": "日付 陽性 感染 死亡 患者 報告 人数 年月日",
    "gb18030": "日期 时间 确诊 病例 死亡 新增 累计 发病 人数 治愈 地区",
    "cp949": "날짜 일자 확진 사망 신규 누적 환자 지역",
    "big5": "日期 時間 確診 病例 死亡 新增 累計 發病 人數 縣市",
    "cp1251": "дата случа заболе смерт умер недел регион",
}


def decode(content: bytes, expected: Sequence[str], encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its code page was guessed. It should hold the `expected` words."""
    if encoding is not None:
        try:
            return content.decode(encoding).removeprefix("\ufeff"), []
        except (LookupError, UnicodeError):
            raise InputError(f"it is not {encoding} text; name another encoding") from None
    if (text := unicode_in(content)) is not None:
        return text, []
    # Lines of plain ASCII say nothing about a code page, and would drown those that do.
    telling = itertools.filterfalse(bytes.isascii, io.BytesIO(content))
    fallback = None
    for name in _likeliest_first(b"".join(itertools.islice(telling, 200))):
        try:
            text = content.decode(name)
        except UnicodeError:
            continue
        found = text, [f"it is not UTF-8, and was read as {name}; --encoding names another"]
        if all(word.isascii() or word.casefold() in text.casefold() for word in expected):
            return found
        fallback = fallback or found
    return fallback or (content.decode("latin-1"), [])


def _likeliest_first(sample: bytes) -> list[str]:
    import charset_normalizer

    guesses = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    # A few accents fit many code pages equally well, and then the commonest is the best bet.
    ranked = sorted(guesses, key=lambda guess: (round(guess.chaos, 1), guess.encoding != "cp1252"))
    names = list(dict.fromkeys([*(guess.encoding for guess in ranked), *_CODE_PAGES]))
    names = [name for name in names if name in _CODE_PAGES]
    texts = {name: sample.decode(name, errors="replace") for name in names}
    if names[0] in _EVERYDAY:
        # Any Korean is also everyday Chinese, but little Chinese is Korean, so Korean wins a tie.
        # Likewise GB18030 often passes for Big5, and seldom the other way.
        names.sort(key=lambda x: (_rarity(texts[x], x), x != "cp949", x == "big5"))

    def words_in(name: str) -> int:
        return sum(word in texts[name].lower() for word in _WORDS.get(name, "").split())

    return sorted(names, key=words_in, reverse=True)


def _rarity(text: str, name: str) -> float:
    """The share of its characters that are not everyday ones, in steps of a tenth."""
    if name not in _EVERYDAY:
        return 1.0
    if name == "cp949" and _sounds_unlike_korean(text[:20_000]):
        return 0.5
    least, most = _EVERYDAY[name]
    codes = [int.from_bytes(x.encode(name, "replace")) for x in text[:20_000] if not x.isascii()]
    lowest_trail = least % 256
    common = sum(least <= code <= most and code % 256 >= lowest_trail for code in codes)
    return round(1 - common / max(len(codes), 1), 1)


def _sounds_unlike_korean(text: str) -> bool:
    """Whether many syllables begin with a tense consonant, or end in a rare one."""
    syllables = [unicodedata.normalize("NFD", x) for x in text if "가" <= x <= "힣"]
    odd = sum(x[0] in "ᄁᄄᄈᄊᄍ" or x[2:] not in "ᆨᆫᆯᆷᆸᆼ" for x in syllables)
    return odd > len(syllables) / 3
