"""The bounds that leave nodes out, against a measurement of every node."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from probfe.fe.strain import strain_measure
from probfe.fe.stress import MEASURES, stress_measure
from probfe.part.superposition import screening
from probfe.part.superposition.screening import Metric, NodalTable, PeakSearch, find_measure

KINDS = [("stress", name) for name in ("von-mises", "tresca", "max-principal", "min-principal")]
KINDS += [("stress", "xy"), ("strain", "von-mises"), ("displacement", "magnitude")]


def random_fields(generator, kind, patterns, rows):
    """Return fields whose patterns and rows differ in size by orders of magnitude."""
    fields = generator.normal(size=(patterns, rows, 3 if kind == "displacement" else 6))
    sizes = 10 ** generator.uniform(-6, 6, patterns)
    return fields * sizes[:, None, None] * generator.lognormal(size=(rows, 1)), sizes


@pytest.mark.parametrize("name", MEASURES)
def test_the_measures_are_those_of_a_solution(name):
    tensors = np.random.default_rng(0).normal(size=(200, 6))
    for kind, measure in (("stress", stress_measure), ("strain", strain_measure)):
        assert find_measure(kind, name).function(tensors) == pytest.approx(measure(name)(tensors))


@settings(max_examples=30)
@given(st.sampled_from(KINDS), st.integers(1, 5), st.integers(0, 10**6))
def test_no_measure_changes_faster_than_its_slope(kind_and_name, patterns, seed):
    generator = np.random.default_rng(seed)
    measure = find_measure(*kind_and_name)
    fields, sizes = random_fields(generator, kind_and_name[0], patterns, 50)
    metric = Metric(fields)
    coefficients = generator.normal(size=(2, patterns)) / sizes
    first, second = screening.measure_sums(measure, fields, coefficients)
    distance = np.linalg.norm(np.diff(metric.positions(coefficients), axis=0))
    assert (np.abs(first - second) <= (1 + 1e-6) * distance * metric.slopes(measure, fields)).all()


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.sampled_from(KINDS),
    st.integers(1, 4),
    st.sampled_from([1, -1]),
    st.sampled_from([0.02, 0.3, 30]),
    st.sampled_from([0, 1, 60]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_the_peak_is_that_of_all_nodes(
    kind_and_name, patterns, sign, scatter, strength_rows, has_interfaces, seed
):
    generator = np.random.default_rng(seed)
    counts = generator.integers(1, 4 if has_interfaces else 2, 300)
    fields, sizes = random_fields(generator, kind_and_name[0], patterns, counts.sum())
    starts = np.cumsum(counts) - counts
    table = NodalTable(find_measure(*kind_and_name), fields, np.arange(300), starts)
    coefficients = generator.normal(1, scatter, (60, patterns)) / sizes
    strengths = generator.lognormal(0, 0.3, (strength_rows, 300)) if strength_rows else None

    values = table.values(coefficients) / (1 if strengths is None else strengths)
    expected = sign * (sign * values).max(axis=1)
    search = PeakSearch(table, sign)
    assert search.peaks(coefficients, strengths) == pytest.approx(expected, rel=1e-7)
    for row in range(10):
        own = strengths[row, None] if strength_rows > 1 else strengths
        assert search.peaks(coefficients[row, None], own) == pytest.approx(expected[row], rel=1e-7)


def test_few_nodes_are_measured_if_the_load_scatters_little():
    generator = np.random.default_rng(0)
    fields, sizes = random_fields(generator, "stress", 3, 5000)
    measured = []

    def counted(tensors):
        measured.append(tensors.size // 6)
        return MEASURES["von-mises"](tensors)

    measure = find_measure("stress", "von-mises")._replace(function=counted)
    nodes = np.arange(5000)
    search = PeakSearch(NodalTable(measure, fields, nodes, nodes), 1)
    search.peaks(generator.normal(1, 0.1, (1000, 3)) / sizes)
    assert sum(measured) < 0.01 * 1000 * 5000


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
def test_the_compiled_measures_are_those_of_a_solution(name):
    from probfe.part.superposition.region_loops import fill_measures

    generator = np.random.default_rng(0)
    fields = generator.normal(size=(2, 6, 300))
    fields[:, 1:, :10] = 0  # two principal stresses are equal
    fields[:, :, 10] = 0
    coefficients = generator.normal(size=(3, 2))
    values = np.empty((3, 300))
    fill_measures(fields, coefficients, find_measure("strain", name).terms, values)
    expected = strain_measure(name)(np.einsum("rp,pcn->rnc", coefficients, fields))
    assert values[:, 10:] == pytest.approx(expected[:, 10:], abs=1e-10)
    assert values[:, :10] == pytest.approx(expected[:, :10], abs=1e-7)
