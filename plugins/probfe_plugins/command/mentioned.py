"""Files outside the run's folder that a command's arguments name.

Most are inputs, whose contents belong to the model's identity. But one may be a log that every run
adds to, and then no stored run would ever be found again. So a file that a run is seen to create
or to lengthen counts, from then on, as it was before that run.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from probfe.toolkit import cache_folder, file_digest


def files_in(word: str) -> list[Path]:
    """A full path, alone or after an `=`; or a program on PATH."""
    text = word.rpartition("=")[2]
    if len(text) > 1000 or "{{" in text or "\n" in text or "\0" in text:
        return []
    found = text if Path(text).is_absolute() else shutil.which(text)
    return [Path(found)] if found else []


def _note(path: Path) -> Path:
    return cache_folder() / f"written-{hashlib.sha256(bytes(path)).hexdigest()[:16]}"


def fingerprint(path: Path) -> str:
    with contextlib.suppress(OSError):
        return _note(path).read_text()
    return file_digest(path) if os.path.isfile(path) else ""  # noqa: PTH113 - it never raises


def _contents(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        if path.is_file():
            return path.read_bytes()
    return None


@contextlib.contextmanager
def watching(paths: Sequence[Path]) -> Iterator[None]:
    sizes = {path: os.path.getsize(path) if os.path.isfile(path) else 0 for path in paths}  # noqa: PTH113, PTH202
    before = {p: _contents(p) for p in paths if sizes[p] < 1e6 and not _note(p).exists()}
    yield
    for path, old in before.items():
        new = _contents(path)
        if new is not None and new != old and new.startswith(old or b""):
            with contextlib.suppress(OSError):
                _note(path).parent.mkdir(parents=True, exist_ok=True)
                with _note(path).open("x") as note:
                    note.write("" if old is None else hashlib.sha256(old).hexdigest())
