"""Cut an expression into tokens, reading the characters that come with text pasted from a paper."""

import re
import unicodedata
from typing import NamedTuple

from ..._base.errors import InputError

MOST_CHARACTERS = 20_000
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("·⋅∙•×∗⁎", "*"),
        **dict.fromkeys("÷⁄∕", "/"),
        **dict.fromkeys("≤⩽", "<="),
        **dict.fromkeys("≥⩾", ">="),
        **dict.fromkeys("→⟶", "->"),
        **dict.fromkeys("\u200b\u200c\u200d\u2060\u2061\ufeff\u00ad"),
        **{"\u2062": "*", "≠": "!=", "√": " sqrt", "∆": "Δ", "ɛ": "ε"},
    }
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile(r"(\d?)([¼-¾⅐-⅞])")
_TOKEN = re.compile(
    r"(?P<space>(?:\s|#[^\n]*)*)(?:"
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d_]\w*)"
    r"""|(?P<label>'[^'\n]*'|"[^"\n]*"|‘[^’\n]*’|“[^”\n]*”)"""
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>,()\[\]{}@])"
    r"|(?P<end>\Z)|(?P<other>.))",
    re.DOTALL,
)
_ADVICE = {
    **dict.fromkeys("\\\b\f$", "LaTeX is not read, so write beta or β, and a/b for a fraction"),
    ".": "names have no attributes, and a product is written with *",
    "=": "compare with ==, and give each equation its own key",
    "%": "write 0.05 for 5%, or mod(a, b) for a remainder",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "_": "a name starts with a letter",
}


class Token(NamedTuple):
    """A "number", "name", "label", "symbol" or "end". `spaced` says that a space is before it."""

    kind: str
    text: str
    spaced: bool


def plain(text: str) -> str:
    """One spelling for what looks alike: β₁ is β1, S² is S^(2), and the micro sign is μ."""
    text = _SUPERSCRIPT.sub(lambda power: f"^({power[0]})", text)
    # The digit of a mixed number is set apart, and so is refused: 2½ is not 2 times a half.
    text = _FRACTION.sub(lambda found: f"{found[1]} 1/2 " if found[1] else f"({found[2]})", text)
    text = unicodedata.normalize("NFKC", text.translate(_PLAIN)).translate(_PLAIN)
    return re.sub(r"_\{(\w+)\}", r"_\1", text)


def is_name(text: str) -> bool:
    return bool(re.fullmatch(r"[^\W\d_]\w*", text))


def tokens_of(text: str, has_groups: bool = False) -> list[Token]:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"it has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}; "
            "move parts of it to [define]"
        )
    tokens = []
    for found in _TOKEN.finditer(plain(text)):
        kind = found.lastgroup or "end"
        if not has_groups and (kind == "label" or found[kind] == "@"):
            raise InputError(
                f"cannot read {found[kind][0]!r}; use names, numbers, + - * / ^ and parentheses, "
                "or add [groups] for labels and matrices"
            )
        if kind == "other":
            advice = _ADVICE.get(found[kind], "use names, numbers, + - * / ^ and parentheses")
            raise InputError(f"cannot read {found[kind]!r}; {advice}")
        tokens.append(Token(kind, found[kind].replace("**", "^"), bool(found["space"])))
        if kind == "end":
            break
    return tokens
