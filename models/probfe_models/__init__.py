"""Implant models that ship with probfe, each registered as any other plugin is."""
