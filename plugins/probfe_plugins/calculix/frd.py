"""CalculiX's result file, in its text form, as the cgx manual describes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from probfe_plugins.command.fields import Array
from probfe_plugins.command.numbers import read_numbers


@dataclass(frozen=True)
class Block:
    """One field at one increment or mode. Its numbers are read only if they are wanted."""

    name: str
    components: tuple[str, ...]
    step: int
    #: The time, or for a mode its frequency or buckling factor.
    time: float
    lines: list[str]
    id_width: int

    def table(self) -> tuple[Array, Array]:
        """The nodes' numbers, and a row of values for each."""
        start = 3 + self.id_width
        nodes = [int(line[3:start]) for line in self.lines if line.startswith(" -1")]
        body = "".join(line[start:] for line in self.lines)
        if len(body) == 12 * len(nodes) * len(self.components):
            try:
                values = np.frombuffer(body.encode("latin-1"), "S12").astype(float)
                return np.array(nodes), values.reshape(len(nodes), -1)
            except ValueError:
                pass  # an exponent of three digits, which some builds write
        numbers = read_numbers(" ".join(line[start:] for line in self.lines)) or []
        if not nodes or len(numbers) != len(nodes) * len(self.components):
            raise ValueError(f"the block {self.name} is incomplete")
        return np.array(nodes), np.reshape(numbers, (len(nodes), -1))


def _body(lines: Iterator[str]) -> list[str]:
    body: list[str] = []
    for line in lines:
        if line.startswith(" -3"):
            return body
        body.append(line)
    raise ValueError("the file ends in the middle of a block")


def _id_width(header: str) -> int:
    form = header[73:75].strip() or "0"
    if form not in ("0", "1"):
        raise ValueError("it is binary; ask for *NODE FILE and *EL FILE, not for *NODE OUTPUT")
    return 10 if form == "1" else 5


def read_frd(path: Path) -> tuple[Block, list[Block]]:
    """The nodes' coordinates, and the results. It raises ValueError for a broken file."""
    lines = iter(path.read_text("latin-1").splitlines())
    nodes, blocks, step = None, [], 1
    for line in lines:
        if line.startswith("    2C"):
            nodes = Block("NODES", ("X", "Y", "Z"), 0, 0.0, _body(lines), _id_width(line))
        elif line.startswith("    3C"):
            _body(lines)
        elif line.startswith("    1PSTEP"):
            step = int(line.split()[-1])
        elif line.startswith("  100C"):
            width, body = _id_width(line), _body(lines)
            # A component marked 1 in the last column is for the viewer to work out.
            listed = [
                each for each in body if each.startswith(" -5") and each[33:38].strip() != "1"
            ]
            components = tuple(each[5:13].replace(" ", "") for each in listed)
            values = [each for each in body if each.startswith((" -1", " -2"))]
            time = (read_numbers(line[12:24]) or [np.nan])[0]
            name = "".join(body[:1])[5:13].strip()
            blocks.append(Block(name, components, step, time, values, width))
        elif line.strip() == "9999" and nodes is not None:
            return nodes, blocks
    raise ValueError("the file has no end mark, so the job stopped halfway")
