"""One solver job: a fresh folder, its commands in turn, and the judgement of its log."""

import contextlib
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from probfe import InputError, ModelError, ProbfeWarning
from probfe.toolkit import positive, run_program
from probfe_plugins.command.templates import decoded

#: What the commands print goes to this file in the run's folder.
LOG = "probfe.log"


def inside(name: Any) -> str:
    """A file's name, which must stay within the run's folder."""
    forms = (PurePosixPath(str(name)), PureWindowsPath(str(name)))
    if not isinstance(name, str) or not name or any(p.anchor or ".." in p.parts for p in forms):
        raise InputError(
            f"{name!r} must be a name within the run's own folder: a file elsewhere could be "
            "another run's."
        )
    return name


def pattern(text: Any) -> re.Pattern[str]:
    try:
        return re.compile(text, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise InputError(f"{text!r} is not a regular expression: {error}.") from None


def read_text(path: Path) -> str:
    return decoded(path.read_bytes())[0].lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def find_program(name: str) -> str:
    """The program's full path: on PATH, or from the present folder."""
    found = shutil.which(name) or shutil.which(os.path.join(os.curdir, name))  # noqa: PTH118
    if found is None:
        mend = (
            "Make it executable." if Path(name).is_file() else "Put it on PATH, or give its path."
        )
        raise InputError(f"The program {name!r} was not found, or cannot be run. {mend}")
    return str(Path(found).absolute())


@dataclass(frozen=True)
class Jobs:
    """How a model's jobs are run."""

    timeout: float | None = None
    #: Where the runs' folders are made, and whether those of good runs stay.
    folder: Path | None = None
    keep: bool = False
    #: Patterns that the logs must not hold, and that they must.
    failure: Sequence[str] = ()
    success: Sequence[str] = ()
    #: Files of the solver's own that count as part of the log.
    logs: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.timeout is not None:
            positive("timeout", self.timeout)
        if self.folder is not None:
            object.__setattr__(self, "folder", Path(self.folder).absolute())
        for key, check in (("failure", pattern), ("success", pattern), ("logs", inside)):
            given = getattr(self, key)
            object.__setattr__(
                self, key, tuple(given) if isinstance(given, list | tuple) else (given,)
            )
            for each in getattr(self, key):
                check(each)

    @contextlib.contextmanager
    def fresh_folder(self) -> Iterator[Path]:
        """It is deleted afterward, unless the run fails: then the error names it."""
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder, kept = Path(tempfile.mkdtemp(prefix="probfe-run-", dir=self.folder)), self.keep
        try:
            yield folder
        except (ModelError, InputError) as error:
            if (folder / LOG).exists():
                kept = True
                error.args = (f"{error.args[0]} The run's folder is kept: {folder}",)
                if isinstance(error, ModelError):
                    error.log = str(folder / LOG)
            raise
        finally:
            try:
                if not kept:
                    shutil.rmtree(folder)
            except OSError as error:
                message = f"The run's folder {folder} could not be deleted: {error}"
                warnings.warn(message, ProbfeWarning, stacklevel=2)

    def run(self, commands: Sequence[Sequence[str]], folder: Path) -> None:
        """The time limit is for all the commands together."""
        start = time.monotonic()
        for program, *arguments in commands:
            if not Path(program).is_absolute():
                program = str(folder / program)
            elif not Path(program).exists():  # a worker on another machine has it elsewhere
                program = find_program(Path(program).name)
            left = self.timeout and max(self.timeout - (time.monotonic() - start), 1e-3)
            status = run_program([program, *arguments], folder, folder / LOG, left, self.env)
            log = "\n".join(
                read_text(folder / n) for n in (LOG, *self.logs) if (folder / n).is_file()
            )
            for each in self.failure:
                if match := pattern(each).search(log):
                    lines = (
                        log[log.rfind("\n", 0, match.start()) + 1 :].split("\n\n")[0].splitlines()
                    )
                    raise ModelError(f"The log reports a failure: {_brief(lines[:3])}.")
            if status:
                how = (
                    f"was killed by signal {-status}"
                    if status < 0
                    else f"exited with status {status}"
                )
                last = _brief(log.strip().splitlines()[-3:])
                raise ModelError(f"{Path(program).name} {how}" + (f": {last}." if last else "."))
        for each in self.success:
            if not pattern(each).search(log):
                raise ModelError(f"The log lacks {each!r}, so the solver did not finish.")


def _brief(lines: Sequence[str]) -> str:
    return " ".join(" ".join(lines).split())[:300]
