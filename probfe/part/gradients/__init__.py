"""Differentiate a part's outputs by the adjoint method.

The work runs backward, so that its cost hardly grows with the number of inputs:

1. `outputs` finds the derivatives of each output with respect to the solution.
2. The backend solves the adjoint equations, and returns sensitivities to the problem's arrays.
3. `problem_changes` turns a slightly different problem into the changes of the outputs.
4. `chain` and `step` carry those back to the inputs, with no further solve.

A derivative that cannot be found exactly is left out, and a study then uses finite differences.
"""
