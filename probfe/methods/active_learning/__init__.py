"""Active learning: fitting a surrogate to few model runs, each placed where it helps most.

The methods "kriging" and "auto" share this package. From the top down, its modules are:

- `kriging`: the method, which turns a study's question into events and assembles the result.
- `loop`: which runs to make for one event, and when to stop. It begins with `initial_design`, and
  keeps its state in `progress`.
- `acquisition`: the event's probability on the surrogate, its error, and the best next runs.
- `missed_regions`: the search for failure regions that the surrogate does not show. It uses
  `exploration_design` to place runs, `hints` and `follow_up` to pursue a surprising one, and
  `band_sampling` for a region that is too thin for a surrogate.
- `failed_runs`, `failed_runs_surrogate`: runs that fail, and learning where they do.
- `final_estimate`, `bias_correction`: the probability and its interval, once learning has ended.
- `interfaces`: what all of the above need of a surrogate.
- `outputs`: a surrogate of the parts under a maximum, such as the stresses at the nodes.
- `surrogate`, `mode_surrogate`: the surrogate of the failure modes themselves.
- `plateaus`, `plateau_detection`, `censoring`: the surrogate of one mode with a flat part.
- `jumps`, `jump_detection`: the surrogate of one mode with jumps.
- `piecewise_gp`, `kink_detection`: the surrogate of one mode, split at its kinks.
- `gaussian_process`, `hyperparameter_fit`, `logarithmic_start`: the surrogate of one smooth piece.
- `local_spots`: a surrogate of a peak over many hot spots, for when only the peak is known.
- `classifier`: the border between two kinds of run.
- `noise`: the recognition of real noise and of rounding.
- `coordinates`: the variables as a surrogate sees them.
- `gradients`: the counterparts for many variables, if the model offers its own gradients.
- `curve_loop`, `curve_regression`: the counterparts for an output that is a curve.
"""
