"""The response that a method evaluates, and the options that all methods share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import check_integer, positive
from probfe.limit_states.systems import System
from probfe.variables.transform import Space

_MIN_TARGET_COV = 1e-15  # about the precision of a float, which no estimate can beat


class Response(Protocol):
    """The limit state or output under study, as a function of the random variables.

    A study passes one to its method. Calling it with points of shape (k, n) in standard normal
    space, where the n variables are independent with mean 0 and standard deviation 1, returns
    their values, of shape (k,).

    A point that was run before costs nothing. A failed run raises `ModelError`. A batch that
    would exceed `max_calls` raises `ConvergenceError` before any of it is run.

    Attributes
    ----------
    space : Space
        The map between the physical variables and standard normal space.
    system : System
        The failure modes. There is one, unless the study has several limit states. The values
        of the response are then their `system.combine`, which is at or below zero where the
        system fails.
    cheap : bool
        Whether runs cost next to nothing, as those of a formula or a `vectorized` model do.
    workers : int
        How many runs can be under way at once.
    """

    space: Space
    system: System
    cheap: bool
    workers: int

    def __call__(self, u: Array) -> Array:
        """Evaluate the response at points in standard normal space.

        Parameters
        ----------
        u : ndarray of shape (k, n)
            The points.

        Returns
        -------
        ndarray of shape (k,)
            The value at each point.
        """

    def at(self, x: Array) -> Array:
        """Evaluate the response at points that are given in physical values.

        Parameters
        ----------
        x : ndarray of shape (k, n)
            The points, with a column for each of `space.names`.

        Returns
        -------
        ndarray of shape (k,)
            The value at each point.
        """

    def sample(self, u: Array) -> Array:
        """Evaluate the response for a method that only counts and ranks the values.

        If the model has an `output_tolerance`, these values may use it. Those of a call never do.

        Parameters
        ----------
        u : ndarray of shape (k, n)
            Points in standard normal space.

        Returns
        -------
        ndarray of shape (k,)
            The value at each point. If the study counts failed runs as failures, each of them
            gives -inf in place of an error.
        """

    def modes(self, u: Array) -> Array:
        """Evaluate every failure mode, in the way that `sample` evaluates the system.

        Parameters
        ----------
        u : ndarray of shape (k, n)
            Points in standard normal space.

        Returns
        -------
        ndarray of shape (k, modes)
            A column for each of `system.names`.
        """

    def attempt(self, u: Array) -> Array:
        """Evaluate every failure mode by exact runs, without raising an error for a failed run.

        Parameters
        ----------
        u : ndarray of shape (k, n)
            Points in standard normal space.

        Returns
        -------
        ndarray of shape (k, modes)
            A column for each of `system.names`. A failed run gives a row of NaN.
        """

    def mode(self, index: int) -> "Response":
        """Return one failure mode as a response of its own.

        Parameters
        ----------
        index : int
            The position of the mode in `system.names`.

        Returns
        -------
        Response
            It shares its runs, and the limit on them, with this response.
        """

    def resolution(self, x: Array) -> Array:
        """Return how finely each variable is rounded on its way to the solver.

        Parameters
        ----------
        x : ndarray of shape (n,)
            One point in physical values.

        Returns
        -------
        ndarray of shape (n,)
            The place value of the last digit that reaches the solver, such as 0.001. It is 0
            for a variable that is not rounded, as most are not.
        """

    def rounding(self, x: Array) -> float:
        """Estimate the error that the model's last printed digit leaves in the response.

        Parameters
        ----------
        x : ndarray of shape (k, n)
            The points, in physical values, whose outputs are examined.

        Returns
        -------
        float
            The error of one value, in the unit of the response.
        """

    @property
    def remaining(self) -> float:
        """How many more points `max_calls` allows. It is infinite if there is no limit."""

    def expect(self, points: int) -> None:
        """Tell the progress display how many points the method will evaluate.

        Parameters
        ----------
        points : int
            The total count.
        """

    def record(
        self, pf: float, interval: Sequence[float] | None = None, runs: int | None = None
    ) -> None:
        """Add the estimate so far to the result's history of convergence.

        Parameters
        ----------
        pf : float
            The estimate of the probability of failure.
        interval : (float, float), optional
            Its 95 % bounds.
        runs : int, optional
            How many runs the estimate rests on. By default, all that have been made.
        """


class Curve(Response, Protocol):
    """A response that has several points, such as a deflection along a beam.

    Its `modes` and `attempt` return a column for each point.

    Attributes
    ----------
    points : int
        How many points the curve has.
    spent : int
        How many runs the study made before it saw that the output is a curve. They cost nothing
        a second time.
    extremes : ndarray of shape (2, points)
        The least and the greatest value of each point in the runs so far.
    """

    points: int
    spent: int
    extremes: Array

    def point(self, index: int) -> Response:
        """Return one point of the curve as a response of its own.

        Parameters
        ----------
        index : int
            The position of the point, counted from 0.

        Returns
        -------
        Response
            It shares its runs with the curve.
        """


def offered_gradients(response: Response, x: Array) -> Array | None:
    """Return the derivatives that the model itself gives, or None if it offers none.

    `x` has k points in physical values, which are run first if they are new. The result has the
    shape (k, columns, n): for each column of `response.modes`, its derivatives with respect to the
    n physical variables. One that the model does not give is NaN. A gradient counts as one run.
    """
    gradients = getattr(response, "gradients", None)  # a user's own `Response` need not have it
    return None if gradients is None else gradients(x)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base class of a method, with the options that every method accepts.

    A method uses those that apply to it. It adds options of its own as dataclass fields.

    Parameters
    ----------
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same answer.
    samples : int, optional
        How many samples to draw. With `target_cov`, it is the most that are drawn.
    target_cov : float, optional
        Stop when the coefficient of variation of the estimate (its standard error divided by
        its value) has fallen to this. A usual value is 0.05.
    max_calls : int, optional
        A limit on evaluations of the model. A method that reaches it gives its estimate so far
        with a warning, or raises `ConvergenceError`.
    max_iterations : int, default 50
        A limit on the iterations of each search for a design point, which is the most likely
        point of failure.

    Raises
    ------
    InputError
        If an option has the wrong type, or is out of range.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from probfe.methods import Options
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Grid(Options):
    ...     levels: int = 5
    >>> Grid(levels=7, seed=1).max_iterations
    50
    """

    seed: int = 0
    samples: int | None = None
    target_cov: float | None = None
    max_calls: int | None = None
    max_iterations: int = 50

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_integer("seed", self.seed, least=0))
        object.__setattr__(
            self, "max_iterations", check_integer("max_iterations", self.max_iterations)
        )
        for key in ("samples", "max_calls"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, check_integer(key, getattr(self, key)))
        if self.target_cov is None:
            return
        if positive("target_cov", self.target_cov) < _MIN_TARGET_COV:
            raise InputError(
                f"target_cov must be at least {_MIN_TARGET_COV:g}, not {self.target_cov:g}. "
                "A usual value is 0.05."
            )

    def estimate_runs(self, variables: int, levels: int) -> int | None:
        """Estimate how many model runs the method takes, for `probfe check`.

        Parameters
        ----------
        variables : int
            The count of random variables.
        levels : int
            The count of probabilities at which a distribution is wanted, or 0 for a reliability.

        Returns
        -------
        int or None
            The estimate, or None if the method cannot tell in advance.
        """
        return None

    def _check_limits(self, variables: int, cheap: bool) -> None:
        """Raise an InputError if the study is too large for this method. It needs no run."""

    def _fixed_samples(self, runs_per_sample: int = 1) -> int:
        """Return how many samples the options insist on; 0 if the method decides that itself.

        With `target_cov`, `samples` is only a ceiling, which may be as high as the user likes.
        """
        if self.samples is None or self.target_cov:
            return 0
        if self.max_calls is None:
            return self.samples
        return min(self.samples, self.max_calls // runs_per_sample)
