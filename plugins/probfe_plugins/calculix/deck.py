"""A user's deck: its included files, its node sets and its steps."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from probfe import InputError
from probfe_plugins.command import templates
from probfe_plugins.command.jobs import inside

_DEEPEST = 20


@dataclass(frozen=True)
class Card:
    """A keyword, in capitals and without blanks as ccx takes it, and the lines under it."""

    keyword: str
    parameters: Mapping[str, str]
    line: str
    data: list[str]
    where: str

    def entries(self) -> Iterator[list[str]]:
        for line in self.data:
            yield [each for each in "".join(line.upper().split()).split(",") if each]


def _card(line: str, where: str) -> Card:
    keyword, *rest = line.strip().split(",")
    pairs = [each.partition("=") for each in rest]
    parameters = {"".join(key.upper().split()): value.strip().strip('"') for key, _, value in pairs}
    name = "".join(keyword.upper().split())[1:]
    if name in ("NODEFILE", "ELFILE", "CONTACTFILE"):
        # A maximum over the deck's own output set would pass for that of the whole model.
        line = re.sub(r",\s*NSET\s*=[^,]*", "", line, flags=re.IGNORECASE)
    return Card(name, parameters, line, [], where)


def read_cards(path: Path) -> list[Card]:
    """The deck with its includes in place, and without its comments."""
    cards: list[Card] = []

    def read(file: Path, within: tuple[Path, ...]) -> None:
        text = templates.decoded(templates.read_bytes(file))[0].lstrip("\ufeff").rstrip("\x1a")
        for number, line in enumerate(
            text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1
        ):
            start = line.lstrip()[:2]
            if start in ("", "**"):
                continue
            if "{{" in line:
                templates.parse(line, str(file), first_line=number)  # for errors that name the line
            if start[0] != "*":
                if cards:
                    cards[-1].data.append(line)
                continue
            card = _card(line, f"{file}, line {number}")
            if card.keyword != "INCLUDE":
                cards.append(card)
                continue
            included = named_file(card, path.parent, file.parent)
            if included in (*within, file) or len(within) >= _DEEPEST:
                raise InputError(f"{card.where}: {included.name} includes itself, or too deeply.")
            read(included, (*within, file))

    read(path.resolve(), ())
    if not any(card.keyword == "ENDSTEP" for card in cards):
        raise InputError(f"{path} has no *STEP that ends with *END STEP. Is it a CalculiX deck?")
    return cards


def named_file(card: Card, *folders: Path) -> Path:
    name = card.parameters.get("INPUT", "").replace("\\", "/")
    for folder in folders:
        if (folder / name).is_file():
            return (folder / name).resolve()
    raise InputError(f"{card.where}: there is no file {name!r} in {folders[0].absolute()}.")


def other_files(cards: Sequence[Card], folder: Path) -> dict[str, Path]:
    """Files that the deck reads besides its includes, such as a submodel's results."""
    named = [card for card in cards if "INPUT" in card.parameters]
    return {inside(card.parameters["INPUT"]): named_file(card, folder) for card in named}


def node_sets(cards: Sequence[Card]) -> dict[str, list[int]]:
    sets: dict[str, list[int]] = {}
    for card in cards:
        if card.keyword not in ("NODE", "NSET") or "NSET" not in card.parameters:
            continue
        members = sets.setdefault(set_name(card.parameters["NSET"]), [])
        for entries in filter(None, card.entries()):
            try:
                if card.keyword == "NODE":
                    members.append(int(entries[0]))
                elif any(key.startswith("GEN") for key in card.parameters):
                    first, last, stride = [*map(int, entries), 1][:3]
                    members += range(first, min(last, first + 10**7 * stride) + 1, stride)
                else:
                    members += [n for each in entries for n in sets.get(each) or [int(each)]]
            except ValueError:
                raise InputError(
                    f"{card.where}: cannot read the nodes {','.join(entries)}."
                ) from None
    return {name: list(dict.fromkeys(members)) for name, members in sets.items()}


def set_name(typed: str) -> str:
    return "".join(str(typed).upper().split())


def steps(cards: Sequence[Card]) -> list[list[Card]]:
    """The cards of each step, its *END STEP last."""
    found: list[list[Card]] = []
    for card in cards:
        if card.keyword == "STEP":
            found.append([])
        if found and not (found[-1] and found[-1][-1].keyword == "ENDSTEP"):
            found[-1].append(card)
    return found
