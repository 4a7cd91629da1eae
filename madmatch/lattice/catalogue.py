"""All of MAD-X's element types, collected from the modules of `physics.elements`."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules

from madmatch.physics import elements
from madmatch.physics.elements.declaration import (
    SHARED_ARRAYS,
    SHARED_FLAGS,
    SHARED_TEXTS,
    ElementType,
)

# This only sets the order in which types are listed. Those of any other module follow.
_LISTED_FIRST = (
    "drift bend edge quadrupole sextupole octupole multipole solenoid kicker separator cavity "
    "crab_cavity rf_multipole matrix rotation translation"
).split()


def _declared_types() -> list[ElementType]:
    names = dict.fromkeys(
        [*_LISTED_FIRST, *(each.name for each in iter_modules(elements.__path__))]
    )
    modules = (import_module(f"{elements.__name__}.{name}") for name in names)
    return [element_type for module in modules for element_type in getattr(module, "TYPES", ())]


_TYPES = _declared_types()
ELEMENT_TYPES = {element_type.name: element_type for element_type in _TYPES}
# An attribute has the same syntax in every type that has it.
ARRAYS = frozenset(SHARED_ARRAYS.split()).union(*(each.arrays.split() for each in _TYPES))
TEXTS = frozenset(SHARED_TEXTS.split()).union(*(each.texts.split() for each in _TYPES))
FLAGS = frozenset(SHARED_FLAGS.split()).union(*(each.flags.split() for each in _TYPES))
