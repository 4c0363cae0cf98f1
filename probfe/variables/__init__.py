"""Distributions, their correlation, and the map to standard normal space."""
