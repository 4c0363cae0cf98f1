"""Solvers and surrogates that ship with probfe, each registered as any other plugin is."""
