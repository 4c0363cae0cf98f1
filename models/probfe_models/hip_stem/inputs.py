"""The stem's inputs, with the means of Table 1 of Easley et al. (2007), and its outputs."""

from probfe import Input, Output

INPUTS = {
    "d": Input(9.0, "mm", "diameter"),
    "L": Input(180.0, "mm", "height from the tip to the top of the bend"),
    "R": Input(144.0, "mm", "radius of the bend's centreline"),
    "N": Input(39.0, "mm", "length of the neck, from its root to the head's centre"),
    "x": Input(22.5, "mm", "offset of the neck's root from the shaft's axis"),
    "y": Input(10.7, "mm", "rise from the top of the bend to the neck's root"),
    "theta": Input(45.0, "degrees", "angle of the neck from the shaft's axis"),
    "E": Input(210_000.0, "MPa", "Young's modulus"),
    "nu": Input(0.28, "", "Poisson's ratio"),
    "load": Input(507.0, "N", "force on the head, along the shaft toward the tip"),
}

OUTPUTS = {
    "peak_stress": Output("MPa", "largest von Mises stress on the free shaft and the bend"),
    "peak_tension": Output("MPa", "largest principal stress there, on the lateral side"),
    "head_displacement": Output("mm", "distance that the head's centre moves"),
}
