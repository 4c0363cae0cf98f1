"""Finding and running ccx."""

import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from probfe import InputError
from probfe_plugins.command.jobs import Jobs, find_program

JOB = "job"
#: ccx reads this many characters of a number, and silently drops the rest.
WIDEST = 20

_VERSIONED = re.compile(r"ccx[_-]?(\d+(?:\.\d+)*|static|dynamic)?(_MT)?(\.exe)?", re.IGNORECASE)


def find_ccx(executable: str | os.PathLike[str] | None = None) -> str:
    """The one that is asked for; or ccx on PATH; or else the newest such as ccx_2.20."""
    if executable is not None:
        return find_program(os.fspath(executable))
    if found := shutil.which("ccx"):
        return found
    candidates = [
        ([int(each) for each in re.findall(r"\d+", path.name)], str(path))
        for folder in os.get_exec_path()
        for path in Path(folder).glob("ccx*")
        if _VERSIONED.fullmatch(path.name) and shutil.which(path)
    ]
    if not candidates:
        raise InputError(
            "CalculiX's ccx was not found on PATH. Install it (on Debian: apt install "
            "calculix-ccx), or give its path as the option executable."
        )
    return max(candidates)[1]


def jobs(
    timeout: float | None, folder: Path | None, keep: bool, failure: Sequence[str] | str = ()
) -> Jobs:
    """ccx may exit with 0 after an error, so its log decides."""
    more = [failure] if isinstance(failure, str) else failure
    return Jobs(timeout, folder, keep, failure=[r"\*ERROR", *more], success=["Job finished"])
