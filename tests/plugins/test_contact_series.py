"""What the contact solver keeps between problems changes its work, and not its results."""

import logging

import numpy as np
import pytest
from test_contact import stacked

from probfe import ModelError, fe
from probfe_plugins.skfem import contact, contact_tangent

pytestmark = pytest.mark.slow


def leaves(force=(100, 30, -500), modulus=5e4, slope=0.05, increments=4, **options):
    """Two cantilevers, of which the upper is pressed on to the lower."""
    mesh = stacked(slope)
    is_lower = np.arange(len(mesh.cells[0].data)) < len(mesh.cells[0].data) // 2
    return fe.Problem(
        mesh,
        fe.Material(np.where(is_lower, 2e5, modulus), 0.3),
        [fe.Support("a_r0"), fe.Support("b_r0")],
        [fe.Force("b_r1", force)],
        interfaces=[fe.Contact("a_t1", "b_t0", **{"friction": 0.3} | options)],
        increments=increments,
    )


def assert_same_as_fresh(backend, problem):
    expected = fe.load_backend("skfem").solve(problem).displacement
    found = backend.solve(problem).displacement
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def newton_steps(backend, problem, caplog):
    """Return the iterations of each Newton step, and whether its factors were "new" or "old"."""
    caplog.clear()
    with caplog.at_level(logging.DEBUG, contact_tangent.__name__):
        backend.solve(problem)
    return [record.args[:2] for record in caplog.records]


def test_earlier_problems_do_not_change_a_result():
    backend = fe.load_backend("skfem")
    for options in [
        {},
        {"modulus": 5.5e4, "slope": 0.06},
        {"clearance": 0.002},
        {"clearance": -0.002, "force": (-200, 0, -800)},
        {"clearance": -0.0022, "force": (-200, 0, -700), "increments": 2},
        {"force": (0, 0, 500)},
        {"modulus": 500, "friction": 0.6, "penalty": 1000},
        {},
    ]:
        assert_same_as_fresh(backend, leaves(**options))


@pytest.mark.parametrize("clearance", [0, -0.002])
def test_a_problem_between_earlier_ones_takes_a_fraction_of_the_work(clearance, caplog):
    backend = fe.load_backend("skfem")
    first, _, third = (
        newton_steps(backend, leaves(modulus=modulus, clearance=clearance), caplog)
        for modulus in (5e4, 5.02e4, 5.01e4)
    )
    assert sum(count for count, _ in third) < 0.35 * sum(count for count, _ in first)
    if clearance == 0:
        assert {factors for _, factors in third} == {"old"}


def test_without_a_clearance_further_increments_cost_nothing(caplog):
    one, eight = (
        newton_steps(fe.load_backend("skfem"), leaves(increments=count), caplog) for count in (1, 8)
    )
    assert len(eight) <= len(one) + 1


def test_the_earlier_solutions_are_limited_in_memory(monkeypatch):
    monkeypatch.setattr(contact, "_MAX_EARLIER_BYTES", 0)
    counts = []
    combine = contact._Increment._best_combination
    monkeypatch.setattr(
        contact._Increment,
        "_best_combination",
        lambda self, states: counts.append(len(states)) or combine(self, states),
    )
    backend = fe.load_backend("skfem")
    for modulus in (5e4, 6e4, 7e4):
        backend.solve(leaves(modulus=modulus))
    assert set(counts) == {1}


def resting(force, **options):
    return fe.Problem(
        stacked(cell_type="tetra"),
        fe.Material(2e5, 0.3),
        [fe.Support("a_t0")],
        [fe.Force("b_t1", force)],
        interfaces=[fe.Contact("a_t1", "b_t0", 0.5, **options)],
    )


def test_a_failure_leaves_the_solver_fit_for_the_next_problem():
    backend = fe.load_backend("skfem")
    backend.solve(resting((100, 0, -1000)))
    with pytest.raises(ModelError, match="no equilibrium"):
        backend.solve(resting((600, 0, -1000)))
    assert_same_as_fresh(backend, resting((200, 0, -1000)))


@pytest.mark.parametrize("penalty", [1, 100, 10_000])
def test_a_loose_body_closes_its_gap_and_carries_the_load(penalty):
    problem = resting((200, 50, -1000), clearance=0.001, penalty=penalty)
    solution = fe.load_backend("skfem").solve(problem)
    assert solution.reaction("a_t0") == pytest.approx([-200, -50, 1000], rel=1e-5)
