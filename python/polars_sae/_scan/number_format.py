"""A code in a workbook may be a number that only its cell's format gives leading zeros."""

import functools
import operator
import re

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_PLACES = ("0", "#")


def shown(value: object, number_format: str | None) -> object:
    """The text of a whole number in a format such as `00000` or `00-000`. Other values stay."""
    if type(value) is not int or value < 0 or not number_format:
        return value
    first, *others = number_format.split(";")
    condition = re.search(r"\[([<>]=?)(\d+)]", first)
    met = not (condition and others) or _COMPARISONS[condition[1]](value, int(condition[2]))
    if not (tokens := _tokens(first if met else others[0])):
        return value
    digits, parts = list(str(value)), []
    last = min(i for i, token in enumerate(tokens) if token in _PLACES)
    for i, token in reversed(list(enumerate(tokens))):
        if token not in _PLACES:
            parts.append(_text(token))
        elif digits:
            parts.append("".join(digits) if i == last else digits.pop())
        elif token == "0":
            parts.append("0")
    # With a point in it, the code would pass for a decimal.
    return "".join(reversed(parts)).replace(".", "").strip()


@functools.lru_cache
def _tokens(section: str) -> list[str]:
    """The places of digits and the text between them, or none unless they pad with zeros."""
    found = re.findall(r'\[[^]]*]|[_*].|("[^"]*"|\\.|.)', section.replace("General", "#"))
    tokens = [token for token in found if token]
    filled = [token for token in tokens if _text(token).strip()]
    pads = re.fullmatch("#*0[-0#./ ]*[0#]", "".join(map(_text, tokens)).strip())
    return tokens if pads and filled[-1] in _PLACES and not {".", "/"} & {*tokens} else []


def _text(token: str) -> str:
    return token.strip('"\\')
