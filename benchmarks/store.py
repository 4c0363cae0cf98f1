"""What the run store adds to each run, in a small store and in a large one.

python benchmarks/store.py
"""

import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from probfe import Normal, Study

RUNS = 10_000
VARIABLES = {f"x{i}": Normal(mean=1, std=0.1) for i in range(9)}


def model(**x: float) -> dict[str, float]:
    return {"response": sum(x.values()) - 8, "first": x["x0"] ** 2, "second": x["x1"] / 3}


def milliseconds(store: Path | None, seed: int) -> float:
    """For each run."""
    study = Study(model, VARIABLES, store=store)
    start = time.perf_counter()
    study.reliability("monte-carlo", samples=RUNS, seed=seed)
    return (time.perf_counter() - start) / RUNS * 1e3


def bare_commit(path: Path) -> float:
    """The peer: SQLite alone, committing one row at a time."""
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=1; CREATE TABLE t (a)")
        start = time.perf_counter()
        for _ in range(RUNS):
            database.execute("INSERT INTO t VALUES (?)", ("x" * 300,))
        return (time.perf_counter() - start) / RUNS * 1e3


def main() -> None:
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        milliseconds(None, 0)
        plain, peer = milliseconds(None, 0), bare_commit(Path(scratch, "peer.sqlite"))
        store = Path(scratch, "runs.sqlite")
        costs = [milliseconds(store, seed) - plain for seed in range(11)]
        print(f"a bare SQLite commit: {peer:.3f} ms")
        for filled in (1, 10):
            cost = costs[filled]
            print(f"at {filled * RUNS:,} runs: {cost:.3f} ms a run, {cost / peer:.1f} times that")
        start = time.perf_counter()
        Study(model, VARIABLES, store=store)
        print(f"opening and checking that store: {time.perf_counter() - start:.2f} s")
        print(f"reusing a stored run: {milliseconds(store, 3) - plain:.3f} ms")


if __name__ == "__main__":
    main()
