"""Active learning in many variables, from a model's values and its own gradients.

One gradient has n numbers, so a few of them give a surrogate that would take several n runs. From
the top down, the modules are:

- `learner`: which runs to make for each event, and when to stop.
- `hidden_regions`: the search for failure regions that the surrogate does not show.
- `surface_test`: the runs that test the surrogate, correct its probability, and give the interval.
- `subspace_sampling`: the probability on the surrogate.
- `training_runs`: the model's gradients at chosen points.
- `surrogate`: the surrogate of all failure modes, each made of pieces.
- `piece_fit`: the choice of one piece's surrogate.
- `smooth_fit`, `ridge_process`, `plane_envelope`: the candidates for that.
"""
