"""Read the options `materials` and `load_factors` of the model `deck`, by the deck's own names."""

import fnmatch
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from probfe import InputError, fe
from probfe.part import OptionParser, Quantity
from probfe.toolkit import unknown

#: The constants that are stresses: moduli, entries of a stiffness matrix, and a yield stress.
_STRESSES = re.compile(r"[EGD]\d*|yield_stress")
_MODULI = re.compile(r"[EGD]\d*")
_ONE = Quantity(1.0)


class _NewConstant(NamedTuple):
    """A constant's new value, which is `scale` times a quantity."""

    quantity: Quantity
    scale: float = 1.0

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return one number, or one for each solid element."""
        return self.scale * self.quantity(values)


class DeckChanges:
    """The new constants and the factors on loads, as functions of the inputs."""

    def __init__(
        self, parser: OptionParser, deck: fe.Deck, materials: Any, load_factors: Any
    ) -> None:
        self._deck = deck
        self._constants: dict[str, dict[str, _NewConstant]] = {}
        #: The materials that each key of the option `materials` stands for.
        self._materials_by_key: dict[str, list[str]] = {}
        self._factors: dict[str, Quantity] = {}
        self._has_common_factor = not isinstance(load_factors, Mapping | None)
        with parser.checking():
            self._parse_materials(parser, materials)
        with parser.checking():
            self._parse_factors(parser, load_factors)

    def _parse_materials(self, parser: OptionParser, given: Any) -> None:
        known = self._deck.materials
        tables = {} if given is None else given
        if not isinstance(tables, Mapping) or not all(
            isinstance(table, Mapping) for table in tables.values()
        ):
            raise InputError(
                "materials must have a table of constants for each material that changes, as in "
                f'{{ STEEL = {{ E = "E" }} }}. The materials in {self._deck.path.name} are: '
                f"{', '.join(known)}."
            )
        for typed, table in tables.items():
            with parser.checking("materials"):
                names = _matching(typed, known)
                label = typed
                if not names:
                    label = self._find("material", typed, known, self._materials_by_key)
                    names = [label]
                self._materials_by_key[label] = names
                for key, value in table.items():
                    with parser.checking(label):
                        self._parse_change(parser, {n: known[n] for n in names}, key, value)

    def _parse_change(
        self, parser: OptionParser, materials: Mapping[str, Any], key: str, given: Any
    ) -> None:
        """Give one constant of some materials a new value, or a factor on the deck's value."""
        is_factor = isinstance(given, Mapping)
        if is_factor:
            given = parser.table(given, required=["factor"])["factor"]
        quantity = None
        for name, in_deck in materials.items():
            changed = self._constants.setdefault(name, {})
            try:
                constant = self._find("constant", key, in_deck, changed)
            except InputError as error:
                place = f"{name}: " if len(materials) > 1 else ""
                raise InputError(f"{place}{error}") from None
            quantity = quantity or _parse_constant(parser, constant, given, is_factor)
            changed[constant] = _NewConstant(quantity, in_deck[constant] if is_factor else 1.0)

    def _parse_factors(self, parser: OptionParser, given: Any) -> None:
        if self._has_common_factor:
            self._factors = dict.fromkeys(self._deck.loads, parser.quantity("load_factors", given))
            return
        for typed, value in (given or {}).items():
            with parser.checking("load_factors"):
                name = self._find("load", typed, self._deck.loads, self._factors)
                self._factors[name] = parser.quantity(name, value)

    def _find(self, what: str, typed: Any, known: Collection[str], taken: Collection[str]) -> str:
        """Return the deck's spelling of a name, which must not have been given before."""
        matches = [name for name in known if name == typed]
        matches = matches or [name for name in known if name.casefold() == str(typed).casefold()]
        if len(matches) != 1:
            raise InputError(f"{self._deck.path.name}: {unknown(what, typed, known)}")
        if matches[0] in taken:
            raise InputError(f"the {what} '{matches[0]}' is given twice. Keep one of the entries.")
        return matches[0]

    def arguments(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments `materials` and `load_factors` of `Deck.problem` for one run."""
        return {
            "materials": {
                name: {key: new.evaluate(values) for key, new in constants.items()}
                for name, constants in self._constants.items()
            },
            "load_factors": {name: factor(values) for name, factor in self._factors.items()},
        }

    def load_groups(self, step: int) -> dict[Quantity, dict[str, float]]:
        """Group a step's loads by the expression that scales them, each with a fixed factor."""
        by_text: dict[str, Quantity] = {}
        groups: dict[Quantity, dict[str, float]] = {}
        for name in self._deck.outline(step).loads:
            factor = self._factors.get(name, _ONE)
            if factor.names:
                weight = by_text.setdefault(getattr(factor.given, "text", name), factor)
                groups.setdefault(weight, {})[name] = 1.0
            else:
                groups.setdefault(_ONE, {})[name] = factor({})
        return groups

    def constants_by_kind(self, step: int) -> dict[str, list[Quantity]]:
        """Return what each constant of a step is in proportion to, by the way in which it acts."""
        in_deck = self._deck.materials
        outline = self._deck.outline(step)
        kinds: dict[str, dict[Quantity, None]] = {}
        for name in outline.materials:
            changed = self._constants.get(name, {})
            for key, value in in_deck[name].items():
                if key in changed:
                    kinds.setdefault(_kind_of(key), {})[changed[key].quantity] = None
                elif value != 0 or "temperature" in outline.loads.values():  # it may be a table
                    kinds.setdefault(_kind_of(key), {})[_ONE] = None
        return {kind: list(quantities) for kind, quantities in kinds.items()}

    def trial_constants(self) -> dict[str, dict[str, Any]]:
        """Return the new constants that depend on no input, to try them out before any run."""
        return {
            name: {
                key: new.evaluate({}) for key, new in constants.items() if not new.quantity.names
            }
            for name, constants in self._constants.items()
        }

    def named_temperatures(self, steps: Sequence[int]) -> set[str]:
        """Return the temperatures with a factor of their own, unless an expansion changes too."""
        keys = [key for constants in self._constants.values() for key in constants]
        if self._has_common_factor or any(key.startswith("expansion") for key in keys):
            return set()
        loads = (item for step in steps for item in self._deck.outline(step).loads.items())
        return {name for name, kind in loads if kind == "temperature" and name in self._factors}

    def unused(self, steps: Sequence[int]) -> Iterator[str]:
        """Yield a message for each material and factor that is in none of these steps."""
        outlines = [self._deck.outline(step) for step in steps]
        where = self._describe_steps(steps)
        for key, names in self._materials_by_key.items():
            if not any(name in outline.materials for name in names for outline in outlines):
                yield f"materials: no element has the material '{key}' in {where}. Take it out."
        acting = {name for outline in outlines for name in outline.loads}
        if self._has_common_factor and not acting:
            yield f"load_factors: there is no load to scale in {where}."
        for name in () if self._has_common_factor else self._factors:
            if name not in acting:
                numbers = range(1, len(self._deck.steps) + 1)
                others = [step for step in numbers if name in self._deck.outline(step).loads]
                remedy = f", or measure an output in step {others[0]}" if others else ""
                yield f"load_factors: '{name}' does not act in {where}. Take it out{remedy}."

    def idle_constants(self, steps: Sequence[int]) -> Iterator[str]:
        """Yield a message for each constant that none of these steps has a load for."""
        outlines = [self._deck.outline(step) for step in steps]
        has_temperature = any("temperature" in outline.loads.values() for outline in outlines)
        where = self._describe_steps(steps)
        reported: set[str] = set()
        for name, constants in self._constants.items():
            for key in sorted(constants.keys() - reported):
                if key == "density" and not any(outline.needs_density for outline in outlines):
                    cause = "there is no gravity and no centrifugal load"
                elif key.startswith("expansion") and not has_temperature:
                    cause = "no temperature is prescribed"
                else:
                    continue
                reported.add(key)  # once is enough for a pattern that matches hundreds
                yield (
                    f"materials: the {key} of '{name}' has no effect, since {cause} in {where}. "
                    "Take it out."
                )

    def _describe_steps(self, steps: Sequence[int]) -> str:
        if len(steps) == len(self._deck.steps):
            return self._deck.path.name
        noun = "step" if len(steps) == 1 else "steps"
        return f"{noun} {', '.join(map(str, steps))} of {self._deck.path.name}"


def _kind_of(constant: str) -> str:
    if _MODULI.fullmatch(constant):
        return "modulus"
    if constant.startswith("expansion"):
        return "expansion"
    return "density" if constant == "density" else "other"


def _matching(typed: Any, known: Collection[str]) -> list[str]:
    """Return the names that match a pattern, in which * stands for any text. Else return none."""
    if "*" not in str(typed) or typed in known:
        return []
    pattern = re.sub(r"[?[]", r"[\g<0>]", typed.casefold())  # only * has a special meaning
    return [name for name in known if fnmatch.fnmatchcase(name.casefold(), pattern)]


def _parse_constant(parser: OptionParser, name: str, given: Any, is_factor: bool) -> Quantity:
    unit = ""
    if name == "density" and not is_factor:
        unit = "t/mm^3"
    elif _STRESSES.fullmatch(name) and not is_factor:
        unit = "MPa"
    quantity = parser.quantity(name, given, unit, varying=True)
    count = sum(len(block) for block in parser.mesh.cells if block.dim == 3)
    if isinstance(quantity.given, np.ndarray) and quantity.given.shape != (count,):
        raise InputError(
            f"{name} must be one value, or a number for each of the mesh's {count:,} solid "
            "elements. To give values by the deck's element numbers, use element_data."
        )
    return quantity
