"""Running a solver's program so that it can be ended, with all that it started."""

import contextlib
import contextvars
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from probfe.errors import ModelError

#: Whose run this thread is making, so that one study's Ctrl-C ends only that study's programs.
owner: contextvars.ContextVar[str] = contextvars.ContextVar("owner", default="")
_running: dict[subprocess.Popen[bytes], str] = {}
_interrupted: set[subprocess.Popen[bytes]] = set()


class Interrupted(BaseException):
    """The study ended this run. It is no failure of the model, so nothing retries or records it."""


def run_program(
    command: Sequence[str],
    folder: Path,
    log: Path,
    timeout: float | None = None,
    env: Mapping[str, str] | None = None,
) -> int:
    """Run `command` in `folder`, without a shell, and return its exit status.

    What it prints is added to `log`. Past `timeout` seconds it is ended with its children, and
    `ModelError` is raised; Ctrl-C ends them too.
    """
    with log.open("ab") as output:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            raise ModelError(f"{command[0]} cannot be started: {error.strerror}.") from None
    _running[process] = owner.get()
    try:
        status = process.wait(timeout)
        if process in _interrupted:
            raise Interrupted
        return status
    except subprocess.TimeoutExpired:
        raise ModelError(f"{Path(command[0]).name} passed its time limit, and was ended.") from None
    finally:
        _end(process)
        process.wait()
        del _running[process]
        _interrupted.discard(process)


def _end(process: subprocess.Popen[bytes]) -> None:
    if process.returncode is None:
        import psutil

        # Children that left the process group can be found only while their parent lives.
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    child.kill()
        process.kill()
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)


def end_programs(whose: str | None = None) -> None:
    """End the programs that this process is running for one owner, or for all."""
    for process, each in list(_running.items()):
        if whose in (None, each):
            _interrupted.add(process)
            _end(process)
