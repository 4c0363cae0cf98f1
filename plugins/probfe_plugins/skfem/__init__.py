"""The `skfem` backend: linear elasticity on scikit-fem's elements, tuned for repeated solves.

A study solves many problems on one mesh, which differ only in shape, materials and loads. The
modules, from the top down, are:

- `backend` chooses between a full solve and a reduced solution.
- `solver` (linear) and `contact` (with `friction`) do the full solves. `solver` runs
  `conjugate_gradients` with one of the `preconditioners`, which `strategy` chooses by counted
  `work`.
- The two-grid preconditioner is in `block_matrix` (with `gauss_seidel`) and `coarse_grid` (with
  `prolongation`, `element_shapes` and `multigrid`). The other is the `factorisation` by `cholesky`.
  `stiffness` assembles the matrix.
- `reduced_basis` (with `basis_vectors`, `hyper_reduction` and `reduced_equations`) builds a reduced
  solution from earlier full solves. `error_estimator` (with `parameter_span`) decides whether it is
  accurate enough.
- `dof_map` holds what all problems on a mesh share, and `discretized_problem` holds one problem.
- `element_integrals` is all that the others know of elements and materials, and `formulations`
  chooses its class for a problem. `general_integrals` (with `general_kernels`) serves reduced
  integration, incompatible modes, anisotropy and temperature.
- `kernels` has the compiled loops over elements, which read the tables of `elements`. With
  `lanes`, they work on four elements at a time.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import probfe

if TYPE_CHECKING:
    from probfe.fe import Backend


def _create_backend() -> "Backend":
    """Create the `skfem` backend, which takes no options."""
    from probfe_plugins.skfem.backend import SkfemBackend  # numba and scikit-fem load slowly

    return SkfemBackend()


@probfe.hookimpl
def probfe_backends() -> dict[str, Callable[..., "Backend"]]:
    """Register the backend under the name "skfem"."""
    return {"skfem": _create_backend}
