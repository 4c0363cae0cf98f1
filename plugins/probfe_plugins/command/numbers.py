"""Numbers as solvers print them, and as their fixed-width readers need them."""

import re

# Fortran runs fields together, drops the E from an exponent of three digits, and may write D for
# it. An exponent's last digit is left to the next number if a point follows it.
_NUMBER = re.compile(
    r"""
      (?P<short>[+-]?\d?\.\d+) (?P<bare>[+-]\d{3}) (?=\d\.\d+[-+Ee][-+\d]|[^\d.]|$)
    | (?P<digits>[+-]?(?:\d+\.?\d*|\.\d+)) (?:[EeDd](?P<power>[+-]?\d+?)(?=\d\.|[^\d]|$))?
    | (?P<word>[+-]?(?i:nan|infinity|inf)) (?![A-Za-z])
    | (?P<stars>\*{3,})
    """,
    re.VERBOSE | re.ASCII,
)
_GAP = re.compile(r"[\s,;]*")


def read_numbers(text: str) -> list[float] | None:
    """The numbers that `text` consists of, or None if it holds anything else.

    The stars of an overflowed field are NaN.
    """
    numbers, place = [], 0
    while (place := _GAP.match(text, place).end()) < len(text):  # type: ignore[union-attr]
        match = _NUMBER.match(text, place)
        # A point straight after a number leaves no way to tell where the next one starts.
        if match is None or text.startswith(".", match.end()):
            return None
        if match["word"] or match["stars"]:
            numbers.append(float(match["word"] or "nan"))
        else:
            power = match["bare"] or match["power"] or "0"
            numbers.append(float(f"{match['short'] or match['digits']}e{power}"))
        place = match.end()
    return numbers


def fitted(value: float, width: int) -> str:
    """As many of the number's digits as fit in `width` characters, always with a point."""
    candidates = [repr(float(value))]
    for digits in range(16, -1, -1):
        candidates += [f"{value:#.{digits + 1}g}", f"{value:#.{digits}e}"]
    for text in candidates:
        digits_part, _, power = text.partition("e")
        text = digits_part + "." * ("." not in digits_part) + (f"e{int(power)}" if power else "")
        if len(text) <= width:
            return text
    raise ValueError(f"{value:g} does not fit in {width} characters")


def last_place(text: str) -> float:
    """The place of the last digit that a written number has."""
    digits, _, power = text.strip().lower().partition("e")
    return 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
