"""The `calculix` model: a user's own deck, with placeholders."""

import dataclasses
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from probfe import ModelError
from probfe.toolkit import FrdBlock, file_digest, read_frd, within
from probfe_plugins.calculix import ccx
from probfe_plugins.calculix import deck as decks
from probfe_plugins.calculix.outputs import FIELDS, Request, request
from probfe_plugins.command import templates
from probfe_plugins.command.model import TemplatedModel, described

#: A static displacement this many times the model's size is a rigid motion, not a result.
_ADRIFT = 1e3
_HOLDING = {"BOUNDARY", "SPRING", "SUBMODEL", "EQUATION", "MPC"}
_LOOSE = "The part is probably not supported: check that *BOUNDARY holds it in every direction."


class DeckModel(TemplatedModel):
    """See docs/your-solver.md."""

    def __init__(
        self,
        *,
        deck: str | os.PathLike[str],
        outputs: Mapping[str, Any],
        defaults: Mapping[str, float] | None = None,
        executable: str | None = None,
        timeout: float | None = None,
        failure: Sequence[str] = (),
        folder: Path | None = None,
        keep: bool = False,
    ) -> None:
        cards = decks.read_cards(Path(deck))
        sets, steps = decks.node_sets(cards), decks.steps(cards)
        self.outputs, self._requests = described(outputs), {}
        for name, keys in outputs.items():
            with within(f"outputs.{name}"):
                self._requests[name] = request(keys, sets, steps)
        text = "\n".join(_with_requests(cards, list(self._requests.values()))) + "\n"
        self._deck = templates.parse(text, str(deck), widest=ccx.WIDEST)
        self._files = decks.other_files(cards, Path(deck).parent)
        self._static = {i for i, step in enumerate(steps, 1) if _has(step, "STATIC")}
        self._held = any(card.keyword in _HOLDING for card in cards)
        self._executable = ccx.find_ccx(executable)
        self._jobs = ccx.jobs(timeout, folder, keep, failure)
        super().__init__([self._deck], defaults)

    def identity(self) -> Any:
        return (
            self._deck.plain(),
            [file_digest(each) for each in (Path(self._executable), *self._files.values())],
            {name: dataclasses.astuple(each) for name, each in self._requests.items()},
            self._jobs.failure,
        )

    def evaluate(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        values = self.complete(point)
        with self._jobs.fresh_folder() as folder:
            self._deck.write(folder / f"{ccx.JOB}.inp", values)
            for name, path in self._files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, folder / name)
            self._jobs.run([[self._executable, "-i", ccx.JOB]], folder)
            outputs, name = {}, "result"
            try:
                results = read_frd(folder / f"{ccx.JOB}.frd")
                blocks = results.blocks
                self._check_held(results.nodes, blocks)
                for name, take in self._requests.items():
                    with within(f"outputs.{name}"):
                        outputs[name] = take(blocks)
            except (OSError, ValueError) as error:
                raise ModelError(f"No '{name}' came from {ccx.JOB}.frd: {error}.") from None
            return outputs

    def _check_held(self, nodes: FrdBlock, blocks: Sequence[FrdBlock]) -> None:
        """ccx solves an unsupported body without a word."""
        if self._static and not self._held:
            raise ModelError(f"The deck has a static step, and nothing that holds it. {_LOOSE}")
        size = np.linalg.norm(np.ptp(nodes.table()[1], axis=0))
        for block in {
            b.step: b for b in blocks if b.name == "DISP" and b.step in self._static
        }.values():
            largest = np.abs(block.table()[1]).max()
            if not largest < _ADRIFT * size and size:
                raise ModelError(
                    f"Step {block.step} moves a model of size {size:.3g} by {largest:.3g}. {_LOOSE}"
                )


def _has(step: Sequence[decks.Card], keyword: str) -> bool:
    return any(card.keyword == keyword for card in step)


def _with_requests(cards: Sequence[decks.Card], requests: Sequence[Request]) -> Iterator[str]:
    """The deck's lines, with cards that ask for what the outputs need and the deck does not."""
    additions: dict[int, list[str]] = {}
    inherited: list[decks.Card] = []
    wanted = [each.field for each in requests if each.field in FIELDS]
    for step in decks.steps(cards):
        own = [card for card in step if card.keyword in ("NODEFILE", "ELFILE")]
        asked = {key for card in own for entries in card.entries() for key in entries}
        lines = []
        for kind in ("NODE FILE", "EL FILE"):
            keyword = kind.replace(" ", "")
            keys = [*wanted, "U"] if _has(step, "STATIC") else wanted
            missing = [k for k in dict.fromkeys(keys) if FIELDS[k][1] == kind and k not in asked]
            # A step with no such card repeats the last one's, which a card of ours would cancel.
            if missing and not _has(step, keyword):
                lines += [n for c in inherited if c.keyword == keyword for n in (c.line, *c.data)]
            lines += [f"*{kind}", ",".join(missing)] if missing else []
        inherited = [*own, *(card for card in inherited if not _has(own, card.keyword))]
        additions[id(step[-1])] = lines
    for card in cards:
        data = ["probfe"] if card.keyword == "HEADING" else card.data  # a title is no number field
        yield from (*additions.get(id(card), ()), card.line, *data)
