"""Keep runs in one SQLite file, the run store, to which each run is committed as it ends.

Rows are only ever appended, and are found through an index in memory, so a commit costs the same
in a store of any size. docs/reference/stored-formats.md describes the format.
A change that an earlier release cannot read needs a new FORMAT, and a migration.
"""

import contextlib
import hashlib
import json
import logging
import os
import sqlite3
import time
import urllib.parse
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from probfe.core.errors import InputError, ProbfeError
from probfe.execution.gradients import Gradients
from probfe.execution.identity.input_files import Locations
from probfe.execution.run import Run
from probfe.execution.store.records import (
    checksum_of,
    checksum_of_peak,
    decode_gradients,
    decode_run,
    encode_gradients,
    encode_run,
)
from probfe.io.files import cache_folder

_LOGGER = logging.getLogger(__name__)

FORMAT = 2
_APPLICATION = int.from_bytes(b"PrFE")
_FORMAT_1_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    key BLOB NOT NULL,
    model TEXT NOT NULL,
    record TEXT NOT NULL,
    checksum INTEGER NOT NULL
);
PRAGMA journal_mode = WAL;
"""
# No row is rewritten. The runs of format 1 have no date, so they get that of the file.
_MIGRATION_TO_FORMAT_2 = (
    "ALTER TABLE runs ADD COLUMN stored_at REAL NOT NULL DEFAULT {last_written:.3f}",
    """CREATE TABLE versions (
    model TEXT PRIMARY KEY,
    fingerprint TEXT NOT NULL,
    retired INTEGER NOT NULL DEFAULT 0
)""",
    """CREATE TABLE files (
    model TEXT NOT NULL,
    locations TEXT NOT NULL,
    digest TEXT NOT NULL,
    PRIMARY KEY (model, locations)
)""",
    "PRAGMA user_version = 2",
)
# Each of these tables is added with its first row. A release that does not know it can still use
# the store.
_GRADIENTS_SCHEMA = """CREATE TABLE IF NOT EXISTS gradients (
    key BLOB PRIMARY KEY,
    record TEXT NOT NULL,
    checksum INTEGER NOT NULL
)"""
_PEAK_VALUES_SCHEMA = """CREATE TABLE IF NOT EXISTS peak_values (
    key BLOB NOT NULL,
    output TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    record BLOB NOT NULL,
    PRIMARY KEY (key, output)
)"""
_MESH_CHECKS_SCHEMA = """CREATE TABLE IF NOT EXISTS mesh_checks (
    model TEXT NOT NULL,
    question TEXT NOT NULL,
    answer TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    PRIMARY KEY (model, question)
)"""
_FIND_TABLE = "SELECT 1 FROM sqlite_master WHERE name = ?"
# These are heuristics. A run that took longer than the first is worth a flush to the disk itself.
# The second is how long to wait for another process that is writing.
_DURABLE_RUN_SECONDS = 0.2
_LOCK_TIMEOUT_SECONDS = 120
# SQLite's errors of these kinds mean that the file is out of reach, and not that it is damaged.
_ACCESS_ERRORS = ("IOERR", "CANTOPEN", "FULL", "BUSY", "READONLY")

#: A run's key, model, record and checksum.
_Row = tuple[bytes, str, str, int]


class StoredRun(NamedTuple):
    """A run, and the time at which it was stored, in seconds since 1970."""

    run: Run
    stored_at: float


class DamagedStoreError(InputError):
    """The file is a run store, but a part of it is missing or has been altered."""


def _uri(path: PurePath) -> str:
    """Return SQLite's URI for a full path.

    `Path.as_uri` would put the server of a Windows share in the place of the host, where SQLite
    allows none. So the host stays empty, and the path starts with two slashes.
    """
    text = path.as_posix().removeprefix("//?/")
    if text.startswith("UNC/"):
        text = f"/{text.removeprefix('UNC')}"
    quoted = urllib.parse.quote(os.fsencode(text), safe="/:")
    return f"file://{quoted}" if quoted.startswith("/") else f"file:///{quoted}"


def _connect(path: Path, query: str = "mode=rw") -> sqlite3.Connection:
    return sqlite3.connect(f"{_uri(path)}?{query}", timeout=_LOCK_TIMEOUT_SECONDS, uri=True)


def _migrate(connection: sqlite3.Connection, path: Path) -> None:
    """Bring a store to the present format, in one transaction."""
    if connection.execute("PRAGMA user_version").fetchone()[0] == FORMAT:
        return
    files = [path, path.with_name(f"{path.name}-wal")]
    statuses = [file.stat() for file in files if file.exists()]
    last_written = max(status.st_mtime for status in statuses if status.st_size)
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        # Another process may have migrated it while this one waited.
        if connection.execute("PRAGMA user_version").fetchone()[0] == 1:
            for statement in _MIGRATION_TO_FORMAT_2:
                connection.execute(statement.format(last_written=last_written))


class Store:
    """A run store on disk.

    Creating this object checks the file if there is one. A missing file is created by `opened`,
    inside which runs are looked up and added.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"store must be the path of a file, not {path!r}.")
        self.path = Path(path).absolute()
        self._connection: sqlite3.Connection | None = None
        #: The rows that have yet to be committed.
        self._unsaved: list[_Row] = []
        #: The latest row of each key, as far as the row `_last_indexed_row`.
        self._rows: dict[bytes, int] = {}
        self._last_indexed_row = 0
        #: The rows of each version of a model, by the version's name.
        self._rows_of_model: dict[str, list[int]] = {}
        if self.path.is_dir():
            raise InputError(f"store: {self.path} is a folder. Name a file, such as runs.sqlite.")
        if self._exists():
            self._check_file()
            _LOGGER.info("Read the run store %s, which has %d runs.", self.path, len(self._rows))

    def _exists(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size > 0

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"{self.path} {fault}. It is left untouched; name another store.")

    def _connect_for_reading(self) -> contextlib.closing[sqlite3.Connection]:
        """Return a connection that changes nothing, and leaves no file of SQLite's own behind."""
        if self.path.with_name(f"{self.path.name}-wal").exists():
            return contextlib.closing(_connect(self.path, "mode=ro"))
        writable = os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)
        return contextlib.closing(_connect(self.path, "mode=rw" if writable else "immutable=1"))

    def _check_file(self) -> None:
        """Raise an InputError unless the file is an undamaged store of a known format."""
        try:
            with self._connect_for_reading() as connection:
                if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                    raise self._refusal("is not a probfe run store")
                version = connection.execute("PRAGMA user_version").fetchone()[0]
                if version > FORMAT:
                    raise self._refusal(
                        f"is from a newer probfe (format {version}; this one reads {FORMAT}), "
                        "which you need to open it"
                    )
                verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
                if verdict != "ok":
                    raise sqlite3.DatabaseError(" ".join(verdict.split()))
                self._index_rows(connection)
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name == "SQLITE_NOTADB":
                raise self._refusal("is not a probfe run store") from None
            if any(kind in name for kind in _ACCESS_ERRORS):
                fault = f"cannot be opened; is its disk full or read-only? ({error})"
                raise self._refusal(fault) from None
            raise DamagedStoreError(
                f"{self.path} is damaged ({error}). It is left untouched; name another store. "
                "`probfe export` recovers the runs in it that are intact."
            ) from None

    def _index_rows(self, connection: sqlite3.Connection) -> None:
        """Check and index the rows that are new, whichever process added them."""
        query = "SELECT id, key, model, record, checksum FROM runs WHERE id > ? ORDER BY id"
        for row, key, model, record, checksum in connection.execute(
            query, (self._last_indexed_row,)
        ):
            if not isinstance(record, str) or checksum_of(key, record) != checksum:
                raise sqlite3.DatabaseError(f"run {row} does not match its checksum")
            self._rows[key] = self._last_indexed_row = row
            self._rows_of_model.setdefault(model, []).append(row)

    def _create(self) -> None:
        """Create the file completely or not at all, even if two processes start together."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex}")
        try:
            with contextlib.closing(sqlite3.connect(draft)) as connection:
                connection.executescript(_FORMAT_1_SCHEMA)
                _migrate(connection, draft)
            try:
                os.link(draft, self.path)
            except OSError:  # another process was first, or this file system has no links
                if not self._exists():
                    draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Keep the store open for one analysis. Closing folds the write-ahead log into the file."""
        if self._connection is not None:  # two models at once, as when a mesh is checked
            yield
            return
        connection = self._open_for_writing()
        try:
            self._add_rescued_rows()
            yield
        finally:
            connection.close()
            self._connection = None

    def _open_for_writing(self) -> sqlite3.Connection:
        """Connect to the store, after creating or migrating it if that is needed."""
        try:
            if not self._exists():
                _LOGGER.info("Creating the run store %s.", self.path)
                self._rows = {}
                self._rows_of_model = {}
                self._last_indexed_row = 0
                self._create()
            self._connection = _connect(self.path)
            self._connection.execute("PRAGMA synchronous = NORMAL")
            _migrate(self._connection, self.path)
        except (OSError, sqlite3.Error) as error:
            if self._connection is not None:
                self._connection.close()
                self._connection = None
            raise InputError(f"store: cannot write to {self.path}: {error}.") from None
        return self._connection

    def _add_rescued_rows(self) -> None:
        """Commit the runs that an earlier analysis could not, as when the disk was full."""
        with contextlib.suppress(OSError, ValueError):
            rescued = json.loads(self._rescue_file().read_text(encoding="utf-8"))
            self._unsaved += [
                (bytes.fromhex(key), model, record, checksum)
                for key, model, record, checksum in rescued
            ]
        if self._unsaved:
            _LOGGER.info("Adding %d runs that could not be stored before.", len(self._unsaved))
            self._flush()
            with contextlib.suppress(OSError):
                self._rescue_file().unlink(missing_ok=True)

    def own_files(self) -> list[str]:
        """Return the paths of the store and of the files that SQLite keeps beside it."""
        return [f"{self.path}{ending}" for ending in ("", "-wal", "-shm")]

    def _query(self, statement: str, *values: Any) -> list[Any]:
        assert self._connection is not None
        try:
            return self._connection.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise ProbfeError(f"The store {self.path} cannot be read: {error}.") from None

    def _change(self, statement: str, *values: Any) -> None:
        assert self._connection is not None
        try:
            with self._connection:
                self._connection.execute(statement, values)
        except sqlite3.Error as error:
            raise self._cannot_write(error) from None

    def _cannot_write(self, error: sqlite3.Error) -> ProbfeError:
        """Rescue any unsaved runs, and return the error to raise."""
        rescued = f" {self._rescue()}" if self._unsaved else ""
        return ProbfeError(
            f"The store {self.path} cannot be written: {error}. Is the disk full? Make room "
            f"and run the study again; earlier runs are safe.{rescued}"
        )

    def _index_new_rows(self) -> None:
        assert self._connection is not None
        try:
            self._index_rows(self._connection)
        except sqlite3.Error as error:
            raise ProbfeError(f"The store {self.path} cannot be read: {error}.") from None

    def find(self, key: bytes) -> StoredRun | None:
        """Return the latest run that has this key, if there is one."""
        self._index_new_rows()
        if key not in self._rows:
            return None
        query = "SELECT model, record, stored_at FROM runs WHERE id = ? AND key = ?"
        rows = self._query(query, self._rows[key], key)
        if not rows:
            return None
        model, record, stored_at = rows[0]
        return StoredRun(decode_run(model, record), stored_at)

    def run_counts(self) -> dict[str, int]:
        """Return the number of runs of each version of a model, by the version's name."""
        self._index_new_rows()
        return {model: len(rows) for model, rows in self._rows_of_model.items()}

    def some_runs(self, model: str, most: int) -> list[Run]:
        """Return up to `most` runs of one version of a model, spread evenly over its rows."""
        self._index_new_rows()
        rows = self._rows_of_model.get(model, [])
        query = "SELECT model, record FROM runs WHERE id = ?"
        stride = len(rows) // most + 1
        return [decode_run(*self._query(query, row)[0]) for row in rows[::stride]]

    def last_stored_at(self, model: str) -> float:
        """Return when the latest run of a version was stored. The version must have a run."""
        self._index_new_rows()
        row = self._rows_of_model[model][-1]
        return self._query("SELECT stored_at FROM runs WHERE id = ?", row)[0][0]

    def versions(self) -> dict[str, str | None]:
        """Return the fingerprint of each version by its name, or None for a retired version."""
        rows = self._query("SELECT model, fingerprint, retired FROM versions ORDER BY rowid")
        return {model: None if retired else fingerprint for model, fingerprint, retired in rows}

    def add_version(self, model: str, fingerprint: str) -> None:
        """Record that the runs under the name `model` are those of this fingerprint."""
        statement = "INSERT OR IGNORE INTO versions (model, fingerprint) VALUES (?, ?)"
        self._change(statement, model, fingerprint)

    def retire_version(self, model: str) -> None:
        """Record that the runs of this version must never be reused. They stay in the store."""
        self._change("UPDATE versions SET retired = 1 WHERE model = ?", model)

    def input_files(self, model: str) -> dict[Locations, str]:
        """Return the digest of each file that the runs of this version have read."""
        rows = self._query("SELECT locations, digest FROM files WHERE model = ?", model)
        return {tuple(json.loads(locations)): digest for locations, digest in rows}

    def record_input_file(self, model: str, locations: Locations, digest: str | None) -> None:
        """Add a file to a version's inputs, or take it out if `digest` is None."""
        key = model, json.dumps(locations)
        if digest is None:
            self._change("DELETE FROM files WHERE model = ? AND locations = ?", *key)
        else:
            self._change("INSERT OR IGNORE INTO files VALUES (?, ?, ?)", *key, digest)

    def find_mesh_check(self, model: str, question: str) -> str | None:
        """Return what a version of a model has answered about its mesh, unless that is damaged."""
        if not self._query(_FIND_TABLE, "mesh_checks"):
            return None
        query = "SELECT answer, checksum FROM mesh_checks WHERE model = ? AND question = ?"
        for answer, checksum in self._query(query, model, question):
            if isinstance(answer, str) and checksum_of(question.encode(), answer) == checksum:
                return answer
        return None

    def add_mesh_check(self, model: str, question: str, answer: str) -> None:
        """Commit an answer about the mesh of a version of a model."""
        self._change(_MESH_CHECKS_SCHEMA)
        row = model, question, answer, checksum_of(question.encode(), answer)
        self._change("INSERT OR REPLACE INTO mesh_checks VALUES (?, ?, ?, ?)", *row)

    def find_gradients(self, key: bytes) -> Gradients:
        """Return the derivatives at the point of the run with this key, unless they are damaged."""
        if not self._query(_FIND_TABLE, "gradients"):
            return {}
        rows = self._query("SELECT key, record, checksum FROM gradients WHERE key = ?", key)
        return _intact_gradients(rows).get(key, {})

    def add_gradients(self, key: bytes, gradients: Gradients) -> None:
        """Commit all the derivatives that are known at the point of the run with this key."""
        self._change(_GRADIENTS_SCHEMA)
        record = encode_gradients(gradients)
        row = key, record, checksum_of(key, record)
        self._change("INSERT OR REPLACE INTO gradients VALUES (?, ?, ?)", *row)

    def find_peak_records(self, key: bytes, outputs: Iterable[str]) -> dict[str, bytes]:
        """Return the undamaged records of some peak outputs of the run with this key."""
        if not self._query(_FIND_TABLE, "peak_values"):
            return {}
        query = "SELECT checksum, record FROM peak_values WHERE key = ? AND output = ?"
        return {
            output: record
            for output in outputs
            for checksum, record in self._query(query, key, output)
            if isinstance(record, bytes) and checksum_of_peak(key, output, record) == checksum
        }

    def add_peak_records(self, key: bytes, records: Mapping[str, bytes]) -> None:
        """Commit the records of peak outputs of the run with this key."""
        self._change(_PEAK_VALUES_SCHEMA)
        for output, record in records.items():
            row = key, output, checksum_of_peak(key, output, record), record
            self._change("INSERT OR REPLACE INTO peak_values VALUES (?, ?, ?, ?)", *row)

    def add(self, runs: Sequence[tuple[bytes, Run]]) -> None:
        """Commit runs, each under its key."""
        for key, run in runs:
            record = encode_run(run)
            self._unsaved.append((key, run.model, record, checksum_of(key, record)))
        self._flush(durable=any(run.seconds > _DURABLE_RUN_SECONDS for _, run in runs))

    def _flush(self, durable: bool = False) -> None:
        """Commit the unsaved rows. If `durable`, have them written through to the disk."""
        assert self._connection is not None
        try:
            with self._connection:
                self._connection.executemany(
                    "INSERT INTO runs (key, model, record, checksum, stored_at) "
                    "VALUES (?, ?, ?, ?, ?)",
                    [(*row, time.time()) for row in self._unsaved],
                )
        except sqlite3.Error as error:
            raise self._cannot_write(error) from None
        self._unsaved.clear()
        if durable:
            with contextlib.suppress(sqlite3.Error):  # the run is committed either way
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _rescue_file(self) -> Path:
        return cache_folder() / f"unsaved-{hashlib.sha256(bytes(self.path)).hexdigest()[:16]}.json"

    def _rescue(self) -> str:
        """Save the uncommitted runs elsewhere until the next opening, and say where they are."""
        rescue = self._rescue_file()
        try:
            rescue.parent.mkdir(parents=True, exist_ok=True)
            rows = [(key.hex(), *rest) for key, *rest in self._unsaved]
            rescue.write_text(json.dumps(rows), encoding="utf-8")
        except OSError:
            return f"The last run could be saved nowhere. It was: {self._unsaved[-1][2]:.2000}"
        return f"The latest runs wait in {rescue}, and will be added then."

    def all_runs(self) -> list[Run]:
        """Return the latest run of every key. The store need not be open."""
        if not self._exists():
            raise InputError(f"There is no run store at {self.path}.")
        with self._connect_for_reading() as connection:
            rows = connection.execute("SELECT key, model, record FROM runs ORDER BY id")
            latest = {key: (model, record) for key, model, record in rows}
            gradients = {}
            if connection.execute(_FIND_TABLE, ("gradients",)).fetchone():
                rows = connection.execute("SELECT key, record, checksum FROM gradients")
                gradients = _intact_gradients(rows)
        runs = {key: decode_run(model, record) for key, (model, record) in latest.items()}
        for key in gradients.keys() & runs.keys():
            runs[key] = replace(runs[key], gradients=gradients[key])
        return list(runs.values())


def _intact_gradients(rows: Iterable[tuple[bytes, str, int]]) -> dict[bytes, Gradients]:
    """Return, by key, the derivatives of the rows that match their checksums."""
    return {
        key: decode_gradients(record)
        for key, record, checksum in rows
        if isinstance(record, str) and checksum_of(key, record) == checksum
    }
