"""Count the work of the solver's steps, so that it can choose between them without a clock.

A choice by measured time would differ from run to run, and with it the last digits of the results.
The unit is about a nanosecond on one core. All rates are heuristics, fitted to the times on the
meshes of benchmarks/. Only their ratios matter, and those only to within a factor of about two.
"""

#: A product with a matrix and two sweeps over it, for each block of its upper triangle.
ITERATION_PER_BLOCK = 18.0
#: The product alone.
PRODUCT_PER_BLOCK = 7.0
#: The interpreter's share of an iteration.
ITERATION_OVERHEAD = 60_000.0
#: The Galerkin product on the corners, for each block of the fine matrix.
GALERKIN_PER_BLOCK = 45.0
#: The first set-up of the coarse grid of corners, for each block of the fine matrix.
COARSE_GRID_PER_BLOCK = 500.0
#: The interpreter's share of setting up a coarse grid.
COARSE_GRID_OVERHEAD = 5e6
#: Smoothed aggregation with its Galerkin product, for each block of the fine matrix.
AGGREGATION_PER_BLOCK = 2000.0
#: What its first use adds to that, mostly for importing pyamg.
AGGREGATION_OVERHEAD = 1.5e8
#: The ordering and the symbolic analysis of a factorisation, for each block.
PLAN_PER_BLOCK = 700.0
#: A solve with a factor, for each of its entries.
SOLVE_PER_ENTRY = 0.6

_FACTORISATION_PER_FLOP = 0.035
_FACTORISATION_PER_ENTRY = 6.0
_FACTORISATION_PER_NODE = 4000.0


def factorisation(flops: float, entries: float, node_count: int) -> float:
    """Return the work of a numerical Cholesky factorisation."""
    return (
        _FACTORISATION_PER_FLOP * flops
        + _FACTORISATION_PER_ENTRY * entries
        + _FACTORISATION_PER_NODE * node_count
    )
