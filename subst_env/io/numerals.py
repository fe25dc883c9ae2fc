"""One number as people write it: 1,234.5 or 1.234,5 or $ 1 234.50 or (12)."""

import re
import unicodedata
from typing import NamedTuple

_CODES = (
    "usd|eur|gbp|chf|jpy|cny|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|brl|mxn|zar|kr|fr|rs|zł|kč|ft"
)
# The cent sign is left out, because it changes the amount.
_SIGNS = "".join(
    c for c in map(chr, range(0x20D0)) if unicodedata.category(c) == "Sc" and c != "\u00a2"
)
CURRENCY = re.compile(rf"(?:us|ca?|au?|r)?[{re.escape(_SIGNS)}]|(?:{_CODES})\.?")
AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
"""Digits that are about one with one decimal mark, and about a thousand with the other."""
_SHAPES = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other} ']\d{{2,3}})*[{other} ']\d{{3}})([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Numeral(NamedTuple):
    """A written number, taken apart."""

    sign: int
    digits: str
    currency: str | None
    marks: str
    """The decimal marks under which the digits are a number: both, one, or none."""

    def value(self, mark: str | None) -> float:
        """Return the number, given its decimal mark. None stands for a point."""
        digits = self.digits.replace(".", "").replace(",", ".") if mark == "," else self.digits
        return self.sign * float(digits.replace(",", "").replace(" ", "").replace("'", ""))


def parse_numeral(text: str) -> Numeral:
    """Take apart text that is in lower case and has only single, plain spaces."""
    sign, currency = 1, None
    if not (text[:1].isdigit() and text[-1:].isdigit() and text.isascii()):
        if match := CURRENCY.search(text):
            currency, text = match[0], text.replace(match[0], "", 1)
        text = re.sub("[\u2212\u2013]", "-", text).replace("\u2019", "'").strip(" '")
        text = re.sub(r"(?<=\d)[.,]-$", "", text).removeprefix("+")  # 12,- is twelve
        if match := re.fullmatch(r"\((.+)\)|-(.+)|(.+)-", text):
            sign, text = -1, (match[1] or match[2] or match[3]).strip()
    has_digit = text.lstrip(".,")[:1].isdigit()
    marks = "".join(mark for mark, shape in _SHAPES.items() if has_digit and shape.fullmatch(text))
    return Numeral(sign, text, currency, marks)


def natural_order(name: str) -> str:
    """Return a key that sorts "shop-50" before "shop-200"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) + f"\0{name}"
