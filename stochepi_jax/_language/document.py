"""From the text of a model file to its tables: TOML, with the slips of a first draft mended."""

import json
import re
import tomllib

from .._base.errors import InputError
from .._base.types import Record
from .._model.syntax.tokens import plain

MOST_BYTES = 1_000_000
_MOST_DOTS = 20
_STRING = (
    r'"""(?:[^\\]|\\[\s\S])*?"{3,5}'
    r"|'{3}[\s\S]*?'{3,5}"
    r"""|(?!"{3}|'{3})(?:"(?:[^"\\\n]|\\.)*+"|(?<!\w)'[^'\n]*+')"""
)
# Strings and comments come first, so that nothing in them is mended.
_PIECE = re.compile(
    rf"(?P<string>{_STRING})|(?P<comment>#.*)"
    r"|[“”„](?P<curly>[^“”\n]*+)[“”]"
    r"""|^[^\S\n]*+(?P<key>[^\s="'#\[\]{},][^\s="#\[\]{},]*+)(?=[^\S\n]*+=)"""
    r"""|=[^\S\n]*+(?P<bare>[^\s"'“”„\[{#][^\n#"{}=]*+)(?=#|$)"""
    r"|(?P<space>[^\S\n \t]|[\u200b\ufeff])|(?P<unclosed>\"{3}|'{3})",
    re.MULTILINE,
)
_ADVICE = {
    "Illegal character '\\n'": 'put text that runs over several lines between three quotes, """',
    "Unterminated string": "close the quotes",
    "Unescaped '\\'": "LaTeX is not read, so write beta or β; in a path, write / for \\",
    "Invalid hex value": "LaTeX is not read, so write beta or β; in a path, write / for \\",
    "Cannot overwrite": "that key is given twice, so remove one",
    "Cannot declare": "that table is given twice, so merge the two",
}


def tables_in(text: str) -> Record:
    """Parse a model file, or say which line is at fault and how to mend it."""
    text = re.sub(r"\r\n?", "\n", text).removesuffix("\x1a")
    _check_structure(text)
    try:
        return tomllib.loads(_PIECE.sub(_mend, text))
    except tomllib.TOMLDecodeError as error:
        reason = re.sub(r" \(at .*\)$", "", str(error))
        advice = [advice for start, advice in _ADVICE.items() if reason.startswith(start)]
        fix = advice[0] if advice else 'write name = 0.5 or name = "text", one to a line'
        line = re.search(r"at line (\d+)", str(error))
        place = _line(text, int(line[1])) if line else "the last line"
        if line and not advice:
            fix = _advice_on_brackets(text.split("\n")[int(line[1]) - 1], reason) or fix
        raise InputError(f"{place} is not TOML ({reason[:80]}); {fix}") from None
    except (RecursionError, ValueError):
        raise InputError("a list nests too deep, or a number is too long; shorten it") from None


def _advice_on_brackets(line: str, reason: str) -> str | None:
    if line.count("{") > line.count("}") and reason.startswith(("Invalid initial", "Unclosed inl")):
        return "close the { on this line; only a list in [ ] may run over several"
    if re.search(r"=\s*[\[{]", line) and reason.startswith(("Invalid value", "Unclosed array")):
        return 'put each label or name in quotes, with commas between, as in ["0-4", "5+"]'
    return None


def _line(text: str, number: int) -> str:
    return f"line {number}, {text.split(chr(10))[number - 1].strip()[:50]!r},"


def _check_structure(text: str) -> None:
    def blank(piece: re.Match[str]) -> str:
        if piece["unclosed"]:
            number = text.count("\n", 0, piece.start()) + 1
            raise InputError(f"{_line(text, number)} opens three quotes; close them")
        if piece["string"] and "\ufffd" not in piece[0]:
            return "s" + "\n" * piece[0].count("\n")
        return "" if piece["comment"] else piece[0]

    for number, line in enumerate(_PIECE.sub(blank, text).split("\n"), 1):
        if "\ufffd" in line or "\0" in line:
            raise InputError(f"line {number} is not UTF-8 text; save the file as UTF-8")
        # tomllib takes quadratic time over a dotted key.
        if re.search(rf"(?:\.[\w \t-]++){{{_MOST_DOTS}}}", line):
            raise InputError(f"line {number} nests more than {_MOST_DOTS} keys deep; flatten it")


def _mend(piece: re.Match[str]) -> str:
    match piece.lastgroup:
        case "curly":
            return _quote(piece["curly"])
        case "key":
            key = piece["key"]
            return key if re.fullmatch(r"[A-Za-z0-9_.-]+", key) else _quote(key)
        case "bare":
            value = plain(piece["bare"]).strip()
            return f"= {value if _is_toml(value) else _quote(value)} "
        case "space":
            return " "
    return piece[0]


def _quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _is_toml(value: str) -> bool:
    try:
        return bool(tomllib.loads(f"key = {value}"))
    except tomllib.TOMLDecodeError:
        return False
