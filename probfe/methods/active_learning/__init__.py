"""Active learning: fitting a surrogate to few model runs, each placed where it helps most.

The methods "kriging" and "auto" share this package. From the top down, its modules are:

- `kriging`: the method, which turns a study's question into events and assembles the result.
- `loop`: which runs to make for one event, and when to stop.
- `acquisition`: the event's probability on the surrogate, its error, and the best next runs.
- `missed_regions`: the search for failure regions that the surrogate does not show.
- `final_estimate`, `bias_correction`: the probability and its interval, once learning has ended.
- `surrogate`: the surrogate of all failure modes.
- `piecewise_gp`, `kink_detection`: the surrogate of one mode, split at its kinks.
- `gaussian_process`, `hyperparameter_fit`: the surrogate of one smooth piece.
- `coordinates`: the variables as a surrogate sees them.
- `gradients`: the counterparts for many variables, if the model offers its own gradients.
- `curve_loop`, `curve_regression`: the counterparts for an output that is a curve.
"""
