"""Helpers for plugin authors: checking options, reading and writing files, running solvers."""

from probfe.core.compiling import jit_compiler
from probfe.core.typing import Array
from probfe.core.units import millimetres
from probfe.core.validation import (
    Deferred,
    check_integer,
    create,
    number,
    positive,
    refuse_unknown,
    unknown,
    within,
)
from probfe.io.abaqus_cards import AbaqusCard
from probfe.io.files import atomic_write, cache_folder, file_digest, load_function
from probfe.io.fortran import read_numbers
from probfe.io.frd import Frd, FrdBlock, read_frd
from probfe.io.subprocesses import run_program
from probfe.io.tables.columns import read_columns
from probfe.model.peaks import peak_values_are_wanted

# Programs that were written against the first release know these two by shorter names.
whole = check_integer
whole_file = atomic_write

__all__ = [
    "AbaqusCard",
    "Array",
    "Deferred",
    "Frd",
    "FrdBlock",
    "atomic_write",
    "cache_folder",
    "check_integer",
    "create",
    "file_digest",
    "jit_compiler",
    "load_function",
    "millimetres",
    "number",
    "peak_values_are_wanted",
    "positive",
    "read_columns",
    "read_frd",
    "read_numbers",
    "refuse_unknown",
    "run_program",
    "unknown",
    "whole",
    "whole_file",
    "within",
]
