"""Turning a problem file as people type it into TOML, where it has only one reading.

Only text that is not TOML comes here. Lines keep their numbers, so errors point to the right one.
"""

import re

from subst_env.errors import ProblemError
from subst_env.io.numerals import AMBIGUOUS, CURRENCY, Numeral, parse_numeral

_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2009\u2212\u2013;", "   --,", "\u200b")
_SPACE = "[ \u00a0\u202f\u2009]"
_MONEY = rf"(?:{CURRENCY.pattern})"
_MINUS = "[-\u2212\u2013]?"
_PIECE = re.compile(
    r'(?P<kept>"""[\s\S]*?"""|' + r"'''[\s\S]*?'''|" + r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)"""
    r"|(?P<curly>[\u201c\u201d\u201e][^\u201c\u201d\n]*[\u201c\u201d]|\u2018[^\n]*?\u2019(?!\w))"
    rf"|(?<![\w.+-])(?P<number>{_MINUS}(?:{_MONEY}{_SPACE}?)?{_MINUS}"
    rf"\d(?:\d|(?:[.,'\u2019]|{_SPACE})(?=\d))*+(?:{_SPACE}?{_MONEY})?)(?!\w)"
    r"|[\u00a0\u202f\u2009\u2212\u2013\u200b;]",
    re.IGNORECASE,
)
_TITLE = re.compile(r"^[ \t]*[^\s#].*", re.MULTILINE)
_FIRST_KEY = re.compile(r"^(?:[^#\n]*=|[ \t]*\[)", re.MULTILINE)


def mend_toml(text: str) -> str:
    """Comment out titles, straighten quotes and spaces, and write numbers plainly."""
    start = first.start() if (first := _FIRST_KEY.search(text)) else 0
    text = _TITLE.sub(r"# \g<0>", text[:start]) + text[start:]
    numbers = [piece for piece in _PIECE.finditer(text) if piece["number"]]
    proven = {_numeral(piece).marks for piece in numbers if not _may_be_list(piece)} & {".", ","}

    def mended(piece: re.Match[str]) -> str:
        if piece["curly"]:
            return f'"{piece[0][1:-1]}"'
        if not piece["number"]:
            return piece["kept"] or piece[0].translate(_TYPOGRAPHY)
        numeral = _numeral(piece)
        if not numeral.marks or (_may_be_list(piece) and "," not in proven):
            return piece[0].translate(_TYPOGRAPHY)
        mark = numeral.marks[0]
        if AMBIGUOUS.fullmatch(numeral.digits) and "," in (*proven, *numeral.digits):
            if len(proven) != 1:
                line = text.count("\n", 0, piece.start()) + 1
                low, high = sorted(map(numeral.value, ".,"), key=abs)
                raise ProblemError(
                    f"line {line}: {piece[0]!r} may have decimals or a thousands separator. "
                    f"Write {high:.0f}, or {low:.4f}."
                )
            (mark,) = proven
        if re.fullmatch(r"-?[\d.]+", piece[0]) and mark == ".":
            return piece[0]
        return repr(numeral.value(mark)).removesuffix(".0")

    return _PIECE.sub(mended, text)


def _numeral(piece: re.Match[str]) -> Numeral:
    return parse_numeral(" ".join(piece[0].lower().split()))


def _may_be_list(piece: re.Match[str]) -> bool:
    """Tell whether this is all that stands between two brackets, as in [150,20]."""
    before, after = piece.string[max(piece.start() - 20, 0) : piece.start()], piece.end()
    bracketed = before.rstrip()[-1:] + piece.string[after : after + 20].lstrip()[:1] == "[]"
    return bracketed and bool(re.fullmatch(rf"{_MINUS}[\d.]+,[\d.,]+", piece[0]))
