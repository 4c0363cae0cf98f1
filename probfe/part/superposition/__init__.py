"""Make the runs that differ only in their loads from a few stored solutions, without a solve.

`stiffness` recognises problems with the same stiffness, and `load_space` turns their loads into
vectors. `stored_solutions` writes such a vector as a sum of load patterns that have been solved.
`outputs` measures the sums, and `screening` leaves out the places that cannot govern. `superposer`
joins these steps. docs/theory/superposition.md gives the theory.
"""
