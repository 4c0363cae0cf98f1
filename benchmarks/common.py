"""What the benchmarks share."""

from probfe import Lognormal, Normal

#: Table 1 of Easley et al. (2007), without the strength.
STEM = {
    "d": Normal(mean=9, std=0.08),
    "L": Normal(mean=180, std=1.5),
    "R": Normal(mean=144, std=0.25),
    "N": Normal(mean=39, std=0.25),
    "x": Normal(mean=22.5, std=0.25),
    "y": Normal(mean=10.7, std=0.25),
    "theta": Normal(mean=45, std=1),
    "E": Lognormal(mean=210_000, std=38_000),
    "nu": Lognormal(mean=0.28, std=0.005),
}
