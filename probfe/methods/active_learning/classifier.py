"""A Gaussian process that learns the border between two kinds of run, such as failed and not.

The label of a run is the sign of a latent function. The labels have no noise, so the likelihood is
a step, and the posterior is approximated by expectation propagation (EP; Rasmussen and Williams
2006, sections 3.6 and 5.5.2). EP replaces each label by a Gaussian observation, called its site.

A border is usually almost a plane in a few of the features. So the kernel is mainly linear, with a
fitted relevance for each feature. Four more terms are weak at first:

- A quadratic term allows for curvature.
- A conical term allows for corners and several regions. It is linear along each ray from the
  medians, so it casts no doubt on points near them. It is the even part of the arc-cosine kernel of
  order one (Cho and Saul 2009).
- A Matern term allows for any other shape, such as a band or an island.
- A white term takes up labels that no border can separate.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from probfe.core.typing import Array

# The parameters are the logarithms of these five, and then of each feature's relevance.
_QUADRATIC, _CONICAL, _MATERN, _LENGTH, _WHITE = range(5)
_RELEVANCES = slice(5, None)

_BLOCK_NUMBERS = 100_000  # points times runs in one block, which then fits in the cache

# All the other constants are heuristics. The latent function has a slope of about one.
_CONSTANT_VARIANCE = 10.0  # so that a border lies about three units from the origin
_PRIOR_MEANS = np.log([3e-4, 1e-12, 0.01, 3.0, 1e-6])  # The parameters have normal priors.
_PRIOR_STDS = np.array([2.0, 0.1, 3.0, 0.6, 3.0])
_ANCHORED_PRIOR_MEANS = np.log([0.01, 0.002])  # of the conical and the Matern term
_ANCHORED_PRIOR_STDS = (4.0, 2.5)
# A corner would drive the conical term up until even points near the medians were uncertain. So
# these limit the logarithms of its variance, and of the relevances.
_MAX_CONICAL = -1.0
_MAX_ANCHORED_RELEVANCE = 1.5
_ANCHOR_PRECISION = 1e4
_RELEVANCE_PRIOR_MEAN = math.log(0.01)
_RELEVANCE_PRIOR_STD = 4.0  # This is wide, so that a few features can dominate.
_LOG_BOUNDS = (-16.0, 6.0)

_RESTART_STEPS = 30  # on the parameters, from the prior
_UPDATE_STEPS = 5  # from the previous fit
_FIRST_STEP = 0.3  # A parameter's step grows while its gradient keeps its sign, or else it halves.
_STEP_GROWTH = 1.3
_MAX_STEP = 1.0
_SWEEPS_PER_STEP = 2
_MAX_SWEEPS = 30
_DAMPING = 0.6  # All sites are updated at once, each by this share of its change.
_SWEEP_TOLERANCE = 0.03  # on the change of the posterior mean at any run, in its stds
_NEGLIGIBLE_SITE = 1e-4  # A site with a smaller share of the posterior precision is left out.
_SCALE_RESERVE = 3.0  # With few runs, this keeps some of the uncertainty of the scale.
_MIN_CAVITY_SHARE = 1e-6  # of the posterior precision, against round-off
_MIN_SCORE = -30.0  # Below this, round-off spoils the moments of a truncated normal distribution.


@dataclass(frozen=True, eq=False)
class _Kernel:
    """The prior covariance of the latent function."""

    parameters: Array

    @property
    def white(self) -> float:
        return math.exp(self.parameters[_WHITE])

    def scale(self, features: Array) -> Array:
        return features * np.exp(self.parameters[_RELEVANCES] / 2)

    def __call__(self, first: Array, second: Array) -> Array:
        """Return the covariance between two sets of features, without the white term."""
        quadratic, conical, matern = np.exp(self.parameters[:_LENGTH])
        products, distances, areas = self._geometry(first, second)
        rough = matern * (1 + distances) * np.exp(-distances)
        rough += conical * (areas + products * np.arctan2(products, areas))
        return _CONSTANT_VARIANCE + products * (1 + quadratic * products) + rough

    def variances(self, features: Array) -> Array:
        """Return the variance at each row of features, with the white term."""
        quadratic, conical, matern = np.exp(self.parameters[:_LENGTH])
        squares = (self.scale(features) ** 2).sum(axis=1)
        slopes = 1 + conical * math.pi / 2 + quadratic * squares
        return _CONSTANT_VARIANCE + squares * slopes + matern + self.white

    def gradient(self, features: Array, weights: Array) -> Array:
        """Return the gradient of the sum of the covariance matrix times symmetric weights."""
        quadratic, conical, matern, length, white = np.exp(self.parameters[: _RELEVANCES.start])
        products, distances, areas = self._geometry(features, features)
        angles = np.arctan2(products, areas)
        decays = weights * matern * np.exp(-distances)
        gradient = np.empty(len(self.parameters))
        gradient[_QUADRATIC] = quadratic * (weights * products**2).sum()
        gradient[_CONICAL] = conical * (weights * (areas + products * angles)).sum()
        gradient[_MATERN] = (decays * (1 + distances)).sum()
        gradient[_LENGTH] = (decays * distances**2).sum()
        gradient[_WHITE] = white * np.trace(weights)
        scaled = self.scale(features)
        decays *= 3 / length**2
        by_product = weights * (1 + 2 * quadratic * products + conical * angles) + decays
        gradient[_RELEVANCES] = (scaled * (by_product @ scaled)).sum(axis=0)
        squares = np.maximum(np.diag(products), np.finfo(float).tiny)
        by_square = conical * (weights * areas).sum(axis=0) / squares - decays.sum(axis=0)
        gradient[_RELEVANCES] += by_square @ scaled**2
        return gradient

    def _geometry(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Return the scalar product of each pair, its distance, and the area that it spans.

        The distance is in the unit of the Matern 3/2 function.
        """
        first = self.scale(first)
        second = self.scale(second)
        products = first @ second.T
        first_squares = (first**2).sum(axis=1)[:, None]
        second_squares = (second**2).sum(axis=1)
        squares = (first_squares + second_squares - 2 * products).clip(0)
        distances = np.sqrt(squares * (3 * math.exp(-2 * self.parameters[_LENGTH])))
        return products, distances, np.sqrt((first_squares * second_squares - products**2).clip(0))


class Classifier:
    """The posterior of a latent function, which is positive where the label is True.

    Its mean over its standard deviation (std) is a score: the normal distribution function of that
    is the chance of the label True. `fit_classifier` makes one.
    """

    def __init__(
        self, features: Array, labels: Array, parameters: Array, sites: Array, anchored: bool
    ) -> None:
        self._anchored = anchored
        self.features = features
        self.labels = labels
        self._kernel = _Kernel(parameters)
        #: The precision of each site, and its precision times its mean, as two rows.
        self._sites = sites
        if anchored:
            latent = math.sqrt(_CONSTANT_VARIANCE) * (1 if labels[0] else -1)
            sites[:, 0] = _ANCHOR_PRECISION, _ANCHOR_PRECISION * latent
        self._condition(self._prior_covariance())

    @property
    def noise_std(self) -> float:
        """The std of the white term, which is notable only if no border separates the labels."""
        return math.sqrt(self._kernel.white)

    def mean(self, features: Array) -> Array:
        """Predict the latent function at each row of features."""
        block = _BLOCK_NUMBERS // max(len(self._active), 1)
        blocks = np.array_split(features, len(features) // block + 1)
        runs = self.features[self._active]
        return np.concatenate([self._kernel(rows, runs) @ self._coefficients for rows in blocks])

    def predict(self, features: Array) -> tuple[Array, Array]:
        """Return the mean and the std of the latent function. The std includes `noise_std`."""
        cross = self._kernel(features, self.features[self._active])
        explained = (self._explained(cross) ** 2).sum(axis=1)
        variances = np.maximum(self._kernel.variances(features) - explained, self._kernel.white)
        return cross @ self._coefficients, np.sqrt(variances)

    def covariance(self, features: Array) -> Array:
        """Return the covariance of the latent function's errors at the rows of features."""
        whitened = self._explained(self._kernel(features, self.features[self._active]))
        covariance = self._kernel(features, features) - whitened @ whitened.T
        np.fill_diagonal(covariance, np.diag(covariance).clip(0) + self._kernel.white)
        return covariance

    def _explained(self, cross: Array) -> Array:
        """Return the factor F for which F F' is the prior covariance minus the posterior's.

        A multiple of the latent function gives the same labels, so the uncertainty of its scale
        means nothing. The last column takes that out, by fixing the part along the mean.
        """
        means = cross @ self._coefficients
        return np.column_stack([cross @ self._whitener.T, means * self._scale_std])

    def _prior_covariance(self) -> Array:
        covariance = self._kernel(self.features, self.features)
        np.fill_diagonal(covariance, self._kernel.variances(self.features))
        return covariance

    def _condition(self, prior: Array) -> None:
        """Find the posterior for the present sites. Only runs near the border have any weight."""
        self._active = np.flatnonzero(self._sites[0] > 0)
        precisions, shifts = self._sites[:, self._active]
        roots = np.sqrt(precisions)
        matrix = prior[np.ix_(self._active, self._active)] * np.outer(roots, roots)
        factor = np.linalg.cholesky(matrix + np.eye(len(roots)))
        self._whitener = np.diag(roots)
        if len(roots):
            self._whitener = linalg.solve_triangular(factor, self._whitener, lower=True)
        self._coefficients = self._whitener.T @ (self._whitener @ (shifts / precisions))
        # The mean's squared length, in the metric of the posterior's precision, comes to this.
        squared_length = shifts @ (prior[np.ix_(self._active, self._active)] @ self._coefficients)
        self._scale_std = 1 / math.sqrt(max(squared_length, 0) + _SCALE_RESERVE)

    def _propagate(self, max_sweeps: int) -> None:
        """Update the sites until the posterior at the runs no longer changes."""
        prior = self._prior_covariance()
        signs = np.where(self.labels, 1.0, -1.0)
        previous_means = np.full(len(signs), np.inf)
        self._condition(prior)
        for _ in range(max_sweeps):
            cross = prior[self._active]
            means = self._coefficients @ cross
            variances = np.diag(prior) - ((self._whitener @ cross) ** 2).sum(axis=0)
            variances = np.maximum(variances, _MIN_CAVITY_SHARE * self._kernel.white)
            if ((means - previous_means) ** 2 < _SWEEP_TOLERANCE**2 * variances).all():
                return
            previous_means = means
            changes = _site_changes(self._sites, means, variances, signs)
            if self._anchored:
                changes[:, 0] = 0
            self._sites += _DAMPING * changes
            self._sites[:, self._sites[0] * variances < _NEGLIGIBLE_SITE] = 0
            self._condition(prior)

    def _fit_parameters(self, step_count: int) -> None:
        """Raise the posterior density of the parameters, by steps along its gradient's signs."""
        prior_means, prior_stds = _parameter_prior(self.features.shape[1], self._anchored)
        steps = np.full(len(prior_means), _FIRST_STEP)
        previous_signs = np.zeros(len(steps))
        highest = np.full(len(steps), _LOG_BOUNDS[1])
        if self._anchored:
            highest[_CONICAL] = _MAX_CONICAL
            highest[_RELEVANCES] = _MAX_ANCHORED_RELEVANCE
        for _ in range(step_count):
            parameters = self._kernel.parameters
            weights = np.outer(self._coefficients, self._coefficients)
            weights -= self._whitener.T @ self._whitener
            gradient = self._kernel.gradient(self.features[self._active], weights / 2)
            signs = np.sign(gradient - (parameters - prior_means) / prior_stds**2)
            steps[signs * previous_signs > 0] *= _STEP_GROWTH
            steps[signs * previous_signs < 0] /= 2
            steps = np.minimum(steps, _MAX_STEP)
            previous_signs = signs
            self._kernel = _Kernel(np.clip(parameters + signs * steps, _LOG_BOUNDS[0], highest))
            self._propagate(_SWEEPS_PER_STEP)


def fit_classifier(
    features: Array,
    labels: Array,
    previous: Classifier | None = None,
    restart: bool = False,
    anchored: bool = False,
) -> Classifier:
    """Fit a classifier to a row of features and a boolean label for each run.

    Each feature should be near zero at the medians, and have a scatter of about one, as a normal
    score has. The fit goes on from a `previous` one with the same columns, which is quickest if
    the new runs come last. With `restart`, the parameters are searched for afresh.

    With `anchored`, the first run must be at the medians, and well away from the border. The latent
    function is then fixed there, which sets its scale. The conical term needs that, and is off
    without it.
    """
    labels = np.asarray(labels, bool)
    size = features.shape[1]
    sites = np.zeros((2, len(labels)))
    if previous is None or restart or previous.features.shape[1] != size:
        parameters = _parameter_prior(size, anchored)[0]
        parameters[_RELEVANCES] = -math.log(size)
        step_count = _RESTART_STEPS
    else:
        parameters = previous._kernel.parameters
        step_count = _UPDATE_STEPS
        known = len(previous.labels)
        if np.array_equal(previous.labels, labels[:known]):
            sites[:, :known] = previous._sites
    classifier = Classifier(features, labels, parameters, sites, anchored)
    classifier._propagate(_MAX_SWEEPS)
    if labels.any() and not labels.all():
        classifier._fit_parameters(step_count)
        classifier._propagate(_MAX_SWEEPS)
    return classifier


def _parameter_prior(size: int, anchored: bool) -> tuple[Array, Array]:
    """Return the mean and the std of each parameter's prior, for `size` features."""
    means = np.r_[_PRIOR_MEANS, np.full(size, _RELEVANCE_PRIOR_MEAN)]
    stds = np.r_[_PRIOR_STDS, np.full(size, _RELEVANCE_PRIOR_STD)]
    if anchored:
        means[[_CONICAL, _MATERN]] = _ANCHORED_PRIOR_MEANS
        stds[[_CONICAL, _MATERN]] = _ANCHORED_PRIOR_STDS
    return means, stds


def _site_changes(sites: Array, means: Array, variances: Array, signs: Array) -> Array:
    """Return the change of each site that gives the posterior the moments that its label implies.

    The cavity is the posterior without the site. The label truncates it at zero.
    """
    cavity_precisions = np.maximum(1 / variances - sites[0], _MIN_CAVITY_SHARE / variances)
    cavity_means = (means / variances - sites[1]) / cavity_precisions
    roots = np.sqrt(cavity_precisions)
    scores = np.maximum(signs * cavity_means * roots, _MIN_SCORE)
    hazards = np.exp(-(scores**2) / 2 - special.log_ndtr(scores)) / math.sqrt(2 * math.pi)
    shrinkages = hazards * (scores + hazards)  # the share of the variance that truncation removes
    precisions = cavity_precisions * shrinkages / (1 - shrinkages)
    shifts = signs * (precisions * (scores + hazards) / roots + hazards * roots)
    return np.array([precisions, shifts]) - sites
