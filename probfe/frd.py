"""CalculiX's result file, in its text form, as the cgx manual describes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from probfe.checks import Array
from probfe.fortran import read_numbers

#: The file's element types, by their names in meshio.
_CELLS = (
    "hexahedron",
    "wedge",
    "tetra",
    "hexahedron20",
    "wedge15",
    "tetra10",
    "triangle",
    "triangle6",
    "quad",
    "quad8",
    "line",
    "line3",
)


@dataclass(frozen=True)
class FrdBlock:
    """One field at one increment or mode. Its numbers are read only if they are wanted."""

    name: str
    components: tuple[str, ...]
    step: int
    #: The time, or for a mode its frequency or buckling factor.
    time: float
    lines: list[str]
    id_width: int
    #: Whether it is a mode of vibration or buckling, whose size means nothing.
    is_mode: bool = False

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


@dataclass(frozen=True)
class Frd:
    """A whole file: the nodes' coordinates, and the results in their order."""

    nodes: FrdBlock
    blocks: list[FrdBlock]
    _elements: FrdBlock

    def cells(self) -> dict[str, Array]:
        """For each type of element, rows of node numbers in the file's own order."""
        found: dict[str, list[list[int]]] = {}
        width, row = self._elements.id_width, []  # type: int, list[int]
        for line in self._elements.lines:
            if line.startswith(" -1"):
                row = []
                found.setdefault(_CELLS[int(line[3 + width : 8 + width]) - 1], []).append(row)
            else:
                row += [int(line[i : i + width]) for i in range(3, len(line.rstrip()), width)]
        return {name: np.array(rows) for name, rows in found.items()}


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


def read_frd(path: Path) -> Frd:
    """It raises ValueError for a broken file."""
    lines = iter(path.read_text("latin-1").splitlines())
    nodes, blocks, step = None, [], 1
    elements = FrdBlock("ELEMENTS", (), 0, 0.0, [], 10)
    for line in lines:
        if line.startswith("    2C"):
            width = _id_width(line)
            nodes = FrdBlock("NODES", ("X", "Y", "Z"), 0, 0.0, _body(lines), width)
        elif line.startswith("    3C"):
            elements = FrdBlock("ELEMENTS", (), 0, 0.0, _body(lines), _id_width(line))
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
            is_mode = line[56:58].strip() == "2" or (line[56:58].strip() == "4" and time != 0)
            name = "".join(body[:1])[5:13].strip()
            blocks.append(FrdBlock(name, components, step, time, values, width, is_mode))
        elif line.strip() == "9999" and nodes is not None:
            return Frd(nodes, blocks, elements)
    raise ValueError("the file has no end mark, so the job stopped halfway")
