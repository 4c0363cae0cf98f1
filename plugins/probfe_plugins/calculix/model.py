"""Define the model "calculix": a user's own deck, whose placeholders are the inputs.

The deck is read once. `outputs.py` checks what is asked of it, and `plans.py` adds the output cards
that this needs. Each evaluation fills in the placeholders, runs ccx and reads its .frd file.
"""

import dataclasses
import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from probfe import Evaluation, ModelError
from probfe.toolkit import Frd, read_frd, within
from probfe_plugins.calculix import advice, buckling, ccx, plans
from probfe_plugins.calculix.deck import (
    Card,
    Step,
    gather_files,
    has,
    normalized,
    parse_cards,
    read_cards,
    split_steps,
    text_of,
)
from probfe_plugins.calculix.outputs import FIELDS, Request, is_harmonic, make_request
from probfe_plugins.calculix.printed import printed_blocks
from probfe_plugins.calculix.topology import Topology, expanded_nodes
from probfe_plugins.command import templates
from probfe_plugins.command.model import TemplatedModel, describe_outputs

_LOGGER = logging.getLogger(__name__)

#: Raise this when a change alters any output, so that stored runs are made again.
REVISION = 1
#: ccx 2.20 writes other data in place of these fields' imaginary parts. 2.23 writes them rightly.
_WRONG_IMAGINARY_PARTS = ("RF", "FORCI", "ME", "MESTRAII")
_FIRST_WITH_RIGHT_IMAGINARY_PARTS = (2, 23)


class DeckModel(TemplatedModel):
    """The model "calculix": a CalculiX deck whose placeholders, such as `{{ load }}`, are inputs.

    Create it with `probfe.load_model("calculix", ...)`. The deck needs no output cards of its own.

    Parameters
    ----------
    deck : str or path
        The .inp file. The files that it includes may hold placeholders too.
    outputs : mapping of str to mapping
        For each output's name, where it is found, by these keys:

        - `field`: "U", "V", "RF", "NT", "RFL", "S", "E", "ME", "PEEQ", "ENER" or "HFL", or the
          name of another block that the deck writes to the .frd file.
        - `component`: such as "x", "magnitude", "xy" or "von-mises"; or "time" or "frequency".
        - `set`: a node set of the deck. By default the whole model is taken.
        - `reduce`: how the values at several nodes are combined, such as "max" or "sum".
        - `step`: counted from 1. By default it is the last.
        - `increment`: the number of an increment or a mode; "last" (the default); "all" for a
          curve; or "max", "min" or "absmax" over the step.
        - `unit`: the unit that reports show.
    defaults : mapping of str to float, optional
        The values of placeholders that a study need not give.
    executable : str, optional
        The program. By default it is ccx on PATH, or else the newest such as ccx_2.20.
    timeout : float, optional
        The seconds after which a run is stopped and counts as failed. By default there is no limit.
    failure : sequence of str, optional
        Regular expressions that mark a run as failed if its log matches, besides ccx's errors.
    folder : Path, optional
        The folder in which each run gets a folder of its own. By default it is a temporary one.
    keep : bool, default False
        Whether to keep the folders of runs that succeed.

    Raises
    ------
    InputError
        If the deck cannot be read, an output does not fit it, or ccx is not found.
    """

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
        cards, self._files = gather_files(read_cards(Path(deck)), Path(deck))
        model, steps = split_steps(cards)
        topology = Topology(cards)
        self.outputs = describe_outputs(outputs)
        self._requests: dict[str, Request] = {}
        self._sources: dict[str, plans.Source] = {}
        for index, (name, keys) in enumerate(outputs.items(), 1):
            with within(f"outputs.{name}"):
                request = make_request(keys, topology, steps)
                self._requests[name] = request
                self._sources[name] = plans.find_source(request, index, topology, steps)
        self.peak_outputs = [name for name, request in self._requests.items() if request.is_peak]
        jobs = dict.fromkeys(source.job for source in self._sources.values())
        self._templates = {job: _template(self._job_cards(job, model, steps), deck) for job in jobs}
        self._static_steps = {i for i, step in enumerate(steps, 1) if has(step, "STATIC")}
        self._harmonic_steps = {i for i, step in enumerate(steps, 1) if is_harmonic(step)}
        self._has_supports = has(cards, *ccx.SUPPORT_KEYWORDS)
        self._warnings = self._output_warnings(model, steps, topology)
        self._warnings += advice.unconnected_node_warnings(self._requests, cards, topology)
        self._notes = self._output_notes(steps)
        self._executable = ccx.find_ccx(executable)
        self._jobs = ccx.jobs(timeout, folder, keep, failure)
        # A job may leave out later steps, but their placeholders are inputs all the same.
        super().__init__([_template(cards, deck)], defaults)
        _LOGGER.info(
            "Read %s: %d step(s), and %d run(s) of %s for each evaluation",
            deck,
            len(steps),
            len(jobs),
            self._executable,
        )

    def _output_warnings(
        self, model: Sequence[Card], steps: Sequence[Step], topology: Topology
    ) -> list[str]:
        requests = list(self._requests.values())
        return [
            f"{name}: {warning}"
            for name, request in self._requests.items()
            for warning in advice.output_warnings(request, requests, model, steps, topology)
        ]

    def _output_notes(self, steps: Sequence[Step]) -> list[str]:
        return [
            f"The output '{name}' {note}"
            for name, request in self._requests.items()
            for note in advice.output_notes(request, steps)
        ]

    def _job_cards(
        self, job: plans.Job, model: Sequence[Card], steps: Sequence[Step]
    ) -> list[Card]:
        """Return the deck of one job, with the output cards that its outputs need."""
        requests = [self._requests[name] for name in self._names_in(job)]
        sources = [self._sources[name] for name in self._names_in(job)]
        cards = [*model, *plans.printed_sets(requests, sources)]
        for step in plans.steps_with_requests(steps, job, requests, sources):
            cards += step
        return cards

    def _names_in(self, job: plans.Job) -> list[str]:
        """Return the names of the outputs that a job gives."""
        return [name for name, source in self._sources.items() if source.job == job]

    @property
    def _time_limit(self) -> float | None:  # type: ignore[override]
        return self._jobs.timeout

    def input_files(self) -> list[Path]:
        """Return the program, and the files that the deck reads besides its includes."""
        return [Path(self._executable), *self._files.values()]

    def identity(self) -> Any:
        """Return what the outputs depend on besides the inputs and the input files."""
        return (
            "calculix",
            REVISION,
            [template.plain_parts() for template in self._templates.values()],
            list(self._files),
            {name: dataclasses.astuple(request) for name, request in self._requests.items()},
            self._jobs.failure,
        )

    def cautions(self, point: Mapping[str, float], /) -> Sequence[str]:
        """Return the warnings about the deck, which are the same at every point."""
        return self._warnings

    def notes(self) -> Sequence[str]:
        """Return the facts about the outputs that their descriptions do not show."""
        return self._notes

    def evaluate(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        """Solve the deck at one point, and return its outputs with the warnings in ccx's log."""
        values = self.complete(point)
        outputs = {}
        warnings = []
        for job, template in self._templates.items():
            with self._jobs.fresh_folder() as folder:
                results, job_warnings = self._solve(job, template.text(values), folder)
                warnings += job_warnings
                warnings += ccx.log_warnings(ccx.read_log(folder), _typed_lines(template, values))
                for name in self._names_in(job):
                    outputs[name] = self._read_output(name, results, folder)
        in_order = {name: outputs[name] for name in self._requests}
        return Evaluation(in_order, warnings=list(dict.fromkeys(warnings)))

    def _solve(self, job: plans.Job, text: str, folder: Path) -> tuple[Frd, list[str]]:
        """Return a job's results, and any warnings about its buckling factors."""
        if job.buckling_step is None:
            return self._run(text, folder), []
        return buckling.solve(
            parse_cards(text, f"{ccx.JOB}.inp"),
            job.buckling_step,
            lambda cards: self._run(text_of(cards), folder),
        )

    def _run(self, text: str, folder: Path) -> Frd:
        """Run ccx on a deck's text, and read its .frd file."""
        for name, path in self._files.items():
            shutil.copyfile(path, folder / name)
        (folder / f"{ccx.JOB}.inp").write_bytes(text.encode())
        ccx.remove_results(folder)
        self._jobs.run([[self._executable, "-i", ccx.JOB]], folder)
        try:
            results = read_frd(folder / f"{ccx.JOB}.frd")
            self._check_supported(results)
        except (OSError, ValueError) as error:
            raise ModelError(f"No result came from {ccx.JOB}.frd: {error}.") from None
        return results

    def _read_output(self, name: str, results: Frd, folder: Path) -> Any:
        request = self._requests[name]
        source = self._sources[name]
        self._check_imaginary_part(name, folder)
        blocks = [block for block in results.blocks if block.step == request.step]
        nodes: Sequence[int] | None = request.nodes
        try:
            if source.printed_set:
                blocks = printed_blocks(
                    folder / f"{ccx.JOB}.dat",
                    str(FIELDS[request.field].printed_as),
                    source.printed_set,
                    [block for block in blocks if block.name == request.block_name],
                )
            elif nodes and source.traced_elements:
                nodes = expanded_nodes(nodes, source.traced_elements, results.element_nodes())
            with within(f"outputs.{name}"):
                return request.extract(blocks, nodes)
        except (OSError, ValueError) as error:
            raise ModelError(f"No '{name}' came from {ccx.JOB}.frd: {error}.") from None

    def _check_imaginary_part(self, name: str, folder: Path) -> None:
        """Refuse a harmonic output whose imaginary part this version of ccx writes wrongly."""
        request = self._requests[name]
        if request.step not in self._harmonic_steps or request.field not in _WRONG_IMAGINARY_PARTS:
            return
        version = ccx.version(ccx.read_log(folder))
        if request.is_nodal and version and version < _FIRST_WITH_RIGHT_IMAGINARY_PARTS:
            raise ModelError(
                f"The output '{name}' needs ccx 2.23 or later: in a harmonic step, older versions "
                f"write a wrong imaginary part for {request.field}. U, S and E are not affected."
            )

    def _check_supported(self, results: Frd) -> None:
        """Refuse the results of an unsupported body, which ccx solves with no error."""
        if self._static_steps and not self._has_supports:
            raise ModelError(ccx.NOTHING_HOLDS)
        points = results.nodes.table()[1]
        step_ends = {
            block.step: block
            for block in results.blocks
            if block.name == "DISP" and block.step in self._static_steps and not block.is_mode
        }
        for step, block in step_ends.items():
            ccx.check_held(step, points, block.table()[1])


def _template(cards: Sequence[Card], deck: str | os.PathLike[str]) -> templates.Template:
    return templates.parse(text_of(cards), str(deck), widest=ccx.NUMBER_WIDTH)


def _typed_lines(template: templates.Template, values: Mapping[str, float]) -> dict[str, str]:
    """Return the lines with placeholders as they were typed, by ccx's echo of each."""
    typed = "".join(
        part if isinstance(part, str) else f"{{{{ {part.name} }}}}" for part in template.parts
    )
    pairs = zip(template.text(values).split("\n"), typed.split("\n"), strict=True)
    return {normalized(filled): line.strip() for filled, line in pairs if filled != line}
