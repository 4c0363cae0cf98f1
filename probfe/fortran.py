"""Numbers as solvers print them."""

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
