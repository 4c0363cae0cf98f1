"""Score the reliability methods on problems with known answers, with OpenTURNS beside them.

python benchmarks/methods.py [auto] [second] [hard] [new] [others] [gradients] [peers] [sampling]

Every problem is a plain function, and every call of it is counted. It returns one number, except in
the sets whose names end in "parts". Where pf is over 0.9, the survival probability is judged. The
parts `peers` and `sampling` need OpenTURNS. In the part `gradients`, a gradient counts as one call,
and the time includes that of computing it.
"""

import functools
import math
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

from common import peak_gigabytes

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gradient_problems
import hard_problems
import probfe
import problems

SETS = {
    "published": list(problems.published()),
    "second": list(problems.second()),
    "hard": list(hard_problems.read_problems("hard_problems.json")),
    "new": list(hard_problems.read_problems("new_problems.json")),
}
SETS |= {
    f"{name} parts": [problem for problem in SETS[name] if problem.parts]
    for name in ("hard", "new")
}
SEEDS = range(5)
#: The limit on the runs of `auto`.
MAX_CALLS = 2000
OTHERS = ("amv+", "form", "sorm", "importance", "directional", "subset", "kriging")
ALL_PARTS = ("auto", "second", "hard", "new", "others", "gradients", "peers", "sampling")
PEERS = ("form", "importance", "directional", "subset")

#: An estimate is right within this relative error, and badly wrong beyond this factor.
RIGHT_ERROR = 0.1
WRONG_FACTOR = 2


class Answer(NamedTuple):
    """What a method says: its pf, any 95 % interval, and whether it gave a warning."""

    pf: float
    interval: tuple[float, float] | None
    warned: bool


#: A solver takes a problem, its counted function, a method and a seed. It returns None to refuse.
Solver = Callable[[problems.Problem, Callable[..., float], str, int], Answer | None]


@dataclass(frozen=True)
class Outcome:
    """How a method did on one problem."""

    name: str
    #: The estimate over the exact value, or None for a refusal.
    ratio: float | None
    #: Whether the interval holds the exact value, and its half width relative to that.
    covered: bool
    width: float
    warned: bool
    runs: int
    #: The method's own time, without that of the function.
    seconds: float


@functools.cache
def problems_in(set_name: str) -> list[problems.Problem]:
    """Return a set of problems. Those in many variables take some seconds to make."""
    if set_name == "many":
        return [*gradient_problems.exact(), *gradient_problems.like_parts()]
    return SETS[set_name]


def attempt(solve: Solver, set_name: str, index: int, method: str, seed: int) -> Outcome:
    """Solve one problem, and compare the answer with the exact one."""
    problem = problems_in(set_name)[index]
    if not set_name.endswith("parts"):
        problem = replace(problem, parts=None)
    function = problem.parts.outputs if problem.parts else problem.g
    call_seconds = []

    def counted(**x: float) -> float:
        start = time.process_time()
        value = function(**x)
        call_seconds.append(time.process_time() - start)
        return value

    def judged(pf: float) -> float:
        return 1 - pf if problem.pf > 0.9 else pf

    start = time.process_time()
    answer = solve(problem, counted, method, seed)
    seconds = time.process_time() - start - sum(call_seconds)
    runs = len(call_seconds)
    if answer is None:
        return Outcome(problem.name, None, False, math.nan, True, runs, seconds)
    exact = judged(problem.pf)
    covered = False
    width = math.nan
    if answer.interval:
        low, high = sorted(judged(bound) for bound in answer.interval)
        covered = low <= exact <= high
        width = (high - low) / 2 / exact if exact else math.nan
    # Only zero is right where no failure is possible.
    ratio = judged(answer.pf) / exact if exact else (math.inf if answer.pf else 1.0)
    return Outcome(problem.name, ratio, covered, width, answer.warned, runs, seconds)


def solve_with_probfe(
    problem: problems.Problem, g: Callable[..., float] | probfe.Model, method: str, seed: int
) -> Answer | None:
    """Solve a problem with one of probfe's methods, at its default options."""
    try:
        study = probfe.Study(
            g,
            problem.variables,
            problem.parts.limit_state if problem.parts else None,
            correlation=problem.correlation,
            correlation_space="normal",
            failed_runs=problem.failed_runs,
        )
        limit = MAX_CALLS if method == "auto" else None
        result = study.reliability(method, seed=seed, max_calls=limit)
    except probfe.ConvergenceError:
        return None
    return Answer(result.pf, result.interval, bool(result.warnings))


def solve_with_gradients(
    problem: problems.Problem, g: Callable[..., float], method: str, seed: int
) -> Answer | None:
    """Solve a problem with one of probfe's methods, on a model that offers exact gradients."""
    return solve_with_probfe(problem, gradient_problems.WithGradients(problem, g), method, seed)


def solve_with_openturns(
    problem: problems.Problem, g: Callable[..., float], method: str, seed: int
) -> Answer | None:
    """Solve in standard normal space, with the targets that probfe's methods have by default."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    size = len(problem.variables)

    def standard(u: Sequence[float]) -> list[float]:
        pairs = zip(problem.variables.items(), u, strict=True)
        x = {name: float(distribution.from_normal(z)) for (name, distribution), z in pairs}
        return [g(**x)]

    function = ot.PythonFunction(size, 1, standard)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-4, function.getEvaluation()))
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
    try:
        if method in ("form", "importance"):
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint([0.0] * size)
            form = ot.FORM(solver, event)
            form.run()
            if method == "form":
                return Answer(form.getResult().getEventProbability(), None, False)
            algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
        else:
            kinds = {"directional": ot.DirectionalSampling, "subset": ot.SubsetSampling}
            algorithm = kinds[method](event)
        counts = {"subset": 3000, "importance": 20_000, "directional": 20_000 // (2 * size)}
        algorithm.setMaximumOuterSampling(counts[method])
        algorithm.setMaximumCoefficientOfVariation(0.0 if method == "subset" else 0.05)
        algorithm.setMaximumTimeDuration(60)
        algorithm.run()
        result = algorithm.getResult()
        pf = result.getProbabilityEstimate()
        half_width = result.getConfidenceLength(0.95) / 2
    except Exception:  # it raises several kinds when a search fails
        return None
    # It gives no warnings, so an interval that is empty or very wide counts as one.
    return Answer(pf, (pf - half_width, pf + half_width), not 0 < half_width < 0.6 * pf)


def score(label: str, solve: Solver, set_name: str, method: str, seed: int) -> list[Outcome]:
    """Solve a set of problems on two processes, and print one row of the table."""
    with ProcessPoolExecutor(2) as pool:
        futures = [
            pool.submit(attempt, solve, set_name, index, method, seed)
            for index in range(len(problems_in(set_name)))
        ]
    outcomes = [future.result() for future in futures]
    print(format_row(label, outcomes, method == "auto"), flush=True)
    return outcomes


def format_row(label: str, outcomes: list[Outcome], name_misses: bool) -> str:
    """Count the right answers, the badly wrong ones with no warning, and the refusals."""
    right = []
    misses = []
    silent = refused = 0
    for outcome in outcomes:
        if outcome.ratio is None:
            refused += 1
        elif abs(outcome.ratio - 1) <= RIGHT_ERROR:
            right.append(outcome)
        else:
            misses.append(f"{outcome.name} ({outcome.ratio:.2f})")
            if not 1 / WRONG_FACTOR <= outcome.ratio <= WRONG_FACTOR and not outcome.warned:
                silent += 1
    covered = sum(outcome.covered for outcome in outcomes)
    warned = sum(outcome.warned for outcome in right)
    widths = [outcome.width for outcome in right if not math.isnan(outcome.width)]
    width = statistics.median(widths) if widths else math.nan
    runs = [outcome.runs for outcome in outcomes]
    seconds = [outcome.seconds for outcome in outcomes]
    row = (
        f"{label:26} {len(right):3} {silent:6} {refused:7} {covered:7} {width:6.1%} {warned:6}"
        f" {statistics.median(runs):8,.0f} {max(runs):8,}"
        f" {statistics.median(seconds):6.1f} {max(seconds):6.1f}  "
    )
    if name_misses:
        row += ", ".join(misses)
    return row


def score_auto(set_name: str) -> None:
    """Score the default method on a set of problems. Print a row for each seed and each problem."""
    by_seed = [
        score(f"auto, {set_name}, seed {seed}", solve_with_probfe, set_name, "auto", seed)
        for seed in SEEDS
    ]
    for outcomes in zip(*by_seed, strict=True):
        print(format_row(f"  {outcomes[0].name}", list(outcomes), name_misses=False))
    print(format_row("all", [each for outcomes in by_seed for each in outcomes], name_misses=False))
    print(f"peak memory: {peak_gigabytes(children=True):.2f} GB", flush=True)


def score_gradients() -> None:
    """Score the methods that use a model's own gradients."""
    for seed in range(3):
        score(f"auto, many, seed {seed}", solve_with_gradients, "many", "auto", seed)
    for method in ("amv+", "form", "sorm"):
        score(f"{method} with gradients", solve_with_gradients, "published", method, 0)


def time_sampling() -> None:
    """Time Monte Carlo on a formula. OpenTURNS has its own compiled parser, and one thread too."""
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    formula = "R - F / (100 * 3.14159)"
    count = 10**7
    variables = {"R": probfe.Lognormal(mean=300, std=30), "F": probfe.Normal(mean=75_000, std=5000)}
    study = probfe.Study(None, variables, formula)
    inputs = [ot.LogNormalMuSigma(300, 30).getDistribution(), ot.Normal(75_000, 5000)]
    output = ot.CompositeRandomVector(
        ot.SymbolicFunction(["R", "F"], [formula]), ot.RandomVector(ot.JointDistribution(inputs))
    )
    peer = ot.ProbabilitySimulationAlgorithm(ot.ThresholdEvent(output, ot.Less(), 0.0))
    peer.setBlockSize(100_000)
    peer.setMaximumOuterSampling(count // 100_000)
    peer.setMaximumCoefficientOfVariation(0.0)
    seconds = []
    for run in (lambda: study.reliability("monte-carlo", samples=count), peer.run):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    print(f"1e7 samples: {seconds[0]:.2f} s, {seconds[1] / seconds[0]:.1f} times OpenTURNS's speed")
    before = peak_gigabytes()
    study.reliability("monte-carlo", samples=10 * count)
    print(f"peak memory: {before:.2f} GB after 1e7, {peak_gigabytes():.2f} GB after 1e8")


def main() -> None:
    """Run the parts that the command line names, or else all of them."""
    warnings.simplefilter("ignore", probfe.ProbfeWarning)
    parts = sys.argv[1:] or ALL_PARTS
    print(f"{'':26}  ok silent refused covered  width warned     runs     most      s   most")
    if "auto" in parts:
        score_auto("published")
    if "second" in parts:
        score_auto("second")
    for name in ("hard", "new"):
        if name in parts:
            score_auto(name)
            score_auto(f"{name} parts")
    if "others" in parts:
        for method in OTHERS:
            score(method, solve_with_probfe, "published", method, 0)
    if "gradients" in parts:
        score_gradients()
    if "peers" in parts:
        for method in PEERS:
            score(f"OpenTURNS {method}", solve_with_openturns, "published", method, 0)
    if "sampling" in parts:
        time_sampling()


if __name__ == "__main__":
    main()
