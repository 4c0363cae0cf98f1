"""Check that a finite element backend gives known answers, and that a model's gradients are right.

`BACKEND_CHECKS` is a tuple of functions. Each takes a backend, and raises `AssertionError` if the
backend is wrong. With pytest, use it like this:

    @pytest.mark.parametrize("check", probfe.testing.BACKEND_CHECKS)
    def test_my_backend(check):
        check(probfe.fe.load_backend("mine"))

`mapped_cube` makes small meshes for further checks. `check_gradients` compares a model's own
derivatives with finite differences.
"""

from probfe.testing.backends import BACKEND_CHECKS
from probfe.testing.gradients import check_gradients
from probfe.testing.meshes import mapped_cube

__all__ = ["BACKEND_CHECKS", "check_gradients", "mapped_cube"]
