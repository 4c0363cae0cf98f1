"""Importance sampling of the model where the event includes a narrow band.

A Gaussian process learns a thin, oblique band badly, and a density with independent coordinates
wastes nearly all its samples beside one. So if the surrogate has not converged, its nearest runs in
the event are tested for lying in a band. The samples are then drawn mostly from a density that is
as thin as the band, and is standard normal along it. The others come from the surrogate's density,
which covers the rest of the event. The estimate does not rest on the surrogate's values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.hints import margins
from probfe.methods.common import gaussian_mixture, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event, Sample, TailEstimate

# These are heuristics. Distances are in standard normal space, and std is a standard deviation.
_MAX_WIDTH = 0.9  # A wider band suits the usual densities.
_SCAN_STEP = 0.06
_DIFFERENCE_STEP = 0.01
_MIN_COSINE = 0.7  # A normal that turns by more than this at the edge is of another region,
_SAME_COSINE = 0.9995  # and one that turns by less than this needs no second scan.
_MIN_RUNS = 400  # With fewer runs left, and eight for each variable, no band is looked for.
_PILOT_RUNS = 150
_PILOT_SHARE = 0.7  # of the samples, for all the bands together
_BAND_SHARES = (0.25, 0.8)  # Later it follows their share of the probability, within this range.
_AROUND_SHARE = 0.2  # of the other samples, which are standard normal about the bands
_MIN_STD = 0.03
_STD_ALLOWANCE = 1.2  # The density's std is this multiple of that of the band's samples.
_WIDE_FACTOR = 3  # A part of the density is this many times as wide, in case the band is curved,
_WIDE_SHARE = 0.15  # and it has this share.
_MIN_FITTED_SAMPLES = 15
_SIGNIFICANT_STDS = 2.5  # The normal is corrected in a variable whose slope is this significant.
_BATCH_GROWTH = 0.2
_MIN_LAST_BATCH = 20
_MIN_BATCH = 300  # The first batch is at least this large, so that its variance can be trusted.


@dataclass(frozen=True, eq=False)
class Band:
    """A density that is normal across a band, and standard normal along it."""

    normal: Array
    centre: float
    std: float

    def offsets(self, u: Array) -> Array:
        """Return how many of its stds each point lies from the middle of the band."""
        return (u @ self.normal - self.centre) / self.std

    def holds(self, u: Array) -> Array:
        """Return whether each point lies where the density has any weight to speak of."""
        return np.abs(self.offsets(u)) < _WIDE_FACTOR

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Draw points."""
        u = generator.standard_normal((count, len(self.normal)))
        along = u @ self.normal
        stds = self.std * np.where(generator.random(count) < _WIDE_SHARE, _WIDE_FACTOR, 1)
        return u + np.outer(self.centre + stds * along - along, self.normal)

    def density_ratios(self, u: Array) -> Array:
        """Return the density divided by the standard normal one, at each point."""
        exponent = (u @ self.normal) ** 2 / 2
        squares = self.offsets(u) ** 2 / 2
        narrow = (1 - _WIDE_SHARE) * np.exp(exponent - squares)
        wide = _WIDE_SHARE / _WIDE_FACTOR * np.exp(exponent - squares / _WIDE_FACTOR**2)
        return (narrow + wide) / self.std

    def fitted_to(self, sample: Sample) -> "Band":
        """Return the band that is turned and narrowed to fit those of the samples that it holds."""
        sample = sample[self.holds(sample.u)]
        if weighted_samples.effective_sample_size(sample.weights) < _MIN_FITTED_SAMPLES:
            return self
        weights = sample.weights / sample.weights.sum()
        centred = sample.u - weights @ sample.u
        across = centred @ self.normal
        # Along the band the points have unit variance, so each slope is a covariance.
        products = (centred - np.outer(across, self.normal)) * across[:, None]
        slopes = weights @ products
        errors = np.sqrt(weights**2 @ (products - slopes) ** 2)
        normal = self.normal - np.where(np.abs(slopes) > _SIGNIFICANT_STDS * errors, slopes, 0)
        normal /= np.linalg.norm(normal)
        std = _STD_ALLOWANCE * np.sqrt(weights @ (centred @ normal) ** 2)
        return Band(normal, float(weights @ sample.u @ normal), max(float(std), _MIN_STD))


def point_beyond_band(u: Array) -> Array:
    """Return a point that is outside a band through u, but inside any region that goes on."""
    return u * (1 + 2 * _MAX_WIDTH / np.linalg.norm(u))


def find_bands(runs: RunHistory, event: Event, regions: list[Array]) -> list[Band]:
    """Return the bands in which the nearest run in the event, and these other points, lie."""
    inside = runs.u[event.contains(runs.values)]
    if len(inside) == 0:
        return []
    bands: list[Band] = []
    for u in [*regions, inside[np.linalg.norm(inside, axis=1).argmin()]]:
        if runs.remaining < _MIN_RUNS + 8 * len(u):
            break
        if u.any() and not any(band.holds(u) for band in bands):
            band = _band_at(runs, event, u)
            if band is not None:
                bands.append(band)
    return bands


def _band_at(runs: RunHistory, event: Event, u: Array) -> Band | None:
    """Return the band through a point in the event, or None if the event is not thin there."""

    def margins_at(points: Array) -> Array:
        values = runs.attempt(points)
        return np.where(np.isnan(values[:, 0]), np.nan, margins(event, values))

    ray = u / np.linalg.norm(u)
    if not margins_at(point_beyond_band(u)[None])[0] > 0:
        return None
    # At a jump the gradient says nothing of the band, and the point's own direction must serve.
    band = _scan(margins_at, u, _normal_at(margins_at, u)) or _scan(margins_at, u, ray)
    if band is None:
        return None
    # The point may be at the peak, where the gradient is no guide. At the band's edge it is.
    edge = (band.centre - band.std + _SCAN_STEP) * band.normal
    normal = _normal_at(margins_at, edge)
    if _MIN_COSINE < normal @ band.normal < _SAME_COSINE:
        return _scan(margins_at, edge, normal) or band
    return band


def _normal_at(margins_at: Callable[[Array], Array], u: Array) -> Array:
    """Return the direction of the gradient, turned outward; or with no gradient, that of u."""
    steps = _DIFFERENCE_STEP * np.eye(len(u))
    ahead, behind = np.split(margins_at(np.vstack([u + steps, u - steps])), 2)
    gradient = ahead - behind
    if not np.isfinite(gradient).all() or not gradient @ u:
        return u / np.linalg.norm(u)
    return np.sign(gradient @ u) * gradient / np.linalg.norm(gradient)


def _scan(margins_at: Callable[[Array], Array], u: Array, normal: Array) -> Band | None:
    """Run points along a normal, about the plane through u. Return the band that they cross."""
    distances = u @ normal + np.arange(-_MAX_WIDTH, _MAX_WIDTH + _SCAN_STEP, _SCAN_STEP)
    if not (margins_at(np.outer(distances[[0, -1]], normal)) > 0).all():
        return None
    distances = distances[1:-1]
    met = distances[margins_at(np.outer(distances, normal)) <= 0]
    if len(met) == 0:
        return None
    width = np.ptp(met) + _SCAN_STEP
    return Band(normal, float(met.mean()), float(width + _SCAN_STEP) / 2)


def sample_bands(
    runs: RunHistory,
    event: Event,
    bands: list[Band],
    rest: Mixture,
    generator: np.random.Generator,
    cov: float,
) -> TailEstimate:
    """Estimate the event by samples of the model, to this coefficient of variation.

    `rest` is a density that covers the event outside the bands. A pilot sample fits the bands and
    their share, and has no part in the estimate.
    """
    # Should a band be turned or curved more than its density allows, this still reaches it.
    around = gaussian_mixture.mixture_at_points(np.array([b.centre * b.normal for b in bands]))
    rest = gaussian_mixture.join_mixtures([(1 - _AROUND_SHARE, rest), (_AROUND_SHARE, around)])

    def run(count: int, share: float) -> Sample:
        each = int(share * count / len(bands))
        other_u, _ = rest.draw(count - each * len(bands), generator)
        u = np.vstack([other_u, *(band.draw(each, generator) for band in bands)])
        with np.errstate(divide="ignore", over="ignore"):  # A very far point has no weight.
            ratios = len(other_u) / rest._likelihood_ratios(u)
            ratios += each * sum(band.density_ratios(u) for band in bands)
        return Sample(u, 1 / ratios, runs.run_samples(u))

    pilot = weighted_samples.estimate_from_sample(event, run(_PILOT_RUNS, _PILOT_SHARE))
    hits = pilot.sample[pilot.event.contains(pilot.sample.values)]
    in_bands = np.any([band.holds(hits.u) for band in bands], axis=0)
    share = float(np.clip(hits.weights[in_bands].sum() / (pilot.probability or 1), *_BAND_SHARES))
    bands = [band.fitted_to(hits) for band in bands]

    batches: list[Sample] = []
    count = _MIN_BATCH
    while True:
        batches.append(run(int(min(count, runs.remaining)), share))
        tail = weighted_samples.estimate_from_sample(event, weighted_samples.pool_samples(batches))
        runs.record(tail)
        if tail.cov <= cov or not tail.probability or runs.remaining < _MIN_LAST_BATCH:
            return runs.resolve_failed_samples(tail)
        count = int(_BATCH_GROWTH * len(tail.sample))
