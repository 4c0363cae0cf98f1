"""Numbers as the fixed-width readers of solvers need them."""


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
