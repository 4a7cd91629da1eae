"""Commands as Python objects, with the types of their attributes taken from their declarations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

from madmatch.cpymad import types
from madmatch.cpymad.mappings import AttrDict, MutableNamespace, key_of
from madmatch.cpymad.session import Session
from madmatch.cpymad.types import Parameter
from madmatch.cpymad.util import format_command
from madmatch.interpreter import declarations
from madmatch.interpreter.declarations import Declaration
from madmatch.modules.control.settings import option_values

_SCALARS = {
    "number": types.PARAM_TYPE_DOUBLE,
    "integer": types.PARAM_TYPE_INTEGER,
    **dict.fromkeys(("name", "text", "file", "range", "place"), types.PARAM_TYPE_STRING),
}
_TO_ARRAY = types.PARAM_TYPE_DOUBLE_ARRAY - types.PARAM_TYPE_DOUBLE
# Of the attributes that a command reads for itself, these are texts and the rest are numbers.
_TEXTS = frozenset("column deltap element expr moment_s name table haxis particle title".split())
_ALL_TEXTS = ("select_ptc_normal",)  # commands whose numbers MAD-X takes as texts
_NUMBERS_BY_KIND = ("weight",)  # commands whose attributes have names of the user's choice
_BEAM = """particle sequence bunched radiate mass charge energy pc gamma beta brho ex exn ey eyn et
    sigt sige kbunch npart bcurrent freq0 circ dtbyds deltap alfa u0 qs arad bv pdamp
    n1min""".split()
DEFAULT_BEAM = "default_beam"


class Command(MutableNamespace[Any]):
    """A command with the values that its attributes had when it was looked up. Call it to run it.

    To set an attribute runs the command with that attribute alone.
    """

    def __init__(
        self,
        madx: Session,
        name: str,
        parameters: Callable[[], Mapping[str, Parameter]],
        other_type: int | None = None,
    ) -> None:
        """`other_type` is that of any attribute that is not listed, if the command takes such."""
        self._madx, self._name, self._make, self._other_type = madx, name, parameters, other_type
        self._made: AttrDict | None = None

    @property
    def name(self) -> str:
        return self._name

    @property
    def cmdpar(self) -> AttrDict:
        """Each attribute as a `Parameter`."""
        if self._made is None:
            self._made = AttrDict(self._make())
        return self._made

    @property
    def defs(self) -> AttrDict:
        """Each attribute's formula, or its value where it has none."""
        return AttrDict({name: each.definition for name, each in self.cmdpar.items()})

    def _title(self) -> str:
        return f"'{self._name}'"

    def _parameter(self, key: str) -> Parameter:
        if key not in self:
            raise KeyError(f"'{self._name}' has no attribute {key!r}")
        parameter: Parameter = self.cmdpar[key]
        return parameter

    def _dtype(self, key: str) -> int:
        if self._other_type is not None and key not in self:
            return self._other_type
        return self._parameter(key).dtype

    def __getitem__(self, name: str) -> Any:
        return self._parameter(name).value

    def __setitem__(self, name: str, value: Any) -> None:
        self(**{name: value})

    def __delitem__(self, name: str) -> None:
        raise NotImplementedError(f"an attribute of '{self._name}' cannot be deleted")

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.lower() in self.cmdpar._data

    def __iter__(self) -> Iterator[str]:
        return iter(self.cmdpar)

    def __len__(self) -> int:
        return len(self.cmdpar)

    def __call__(self, /, *args: str, **kwargs: Any) -> bool:
        return self._madx.input(format_command(self, *args, **kwargs))

    def clone(self, name: str, /, *args: str, **kwargs: Any) -> Any:
        """Run `name: command, …;`, and return the element if that defines one."""
        self._madx.input(f"{name}: {format_command(self, *args, **kwargs)}")
        return vars(self._madx)["elements"].get(name)

    def __repr__(self) -> str:
        return format_command(self, **{name: each.value for name, each in self.cmdpar.items()})


class _Beam(Command):
    def __call__(self, /, *args: str, **kwargs: Any) -> bool:
        if "sequence" not in map(key_of, kwargs):
            kwargs["sequence"] = self["sequence"]
        return super().__call__(*args, **kwargs)


def parameter_of(name: str, value: Any, dtype: int | None = None) -> Parameter:
    """Describe a value that has no formula, by default with the type of its Python value."""
    if dtype is None:
        native = type(value[0] if isinstance(value, list) else value)
        dtype = next(key for key, each in types.dtype_to_native.items() if each is native)
        dtype += _TO_ARRAY * isinstance(value, list)
    return Parameter(
        name, value, [None] * len(value) if isinstance(value, list) else None, dtype, 0
    )


def _declared_type(name: str, declared: declarations.Parameter, is_text: bool) -> int:
    if declared.is_flag:
        return types.PARAM_TYPE_LOGICAL
    is_text |= name in _TEXTS or name.endswith("file") or name.startswith("vaxis")
    unread = types.PARAM_TYPE_STRING if is_text else types.PARAM_TYPE_DOUBLE
    return _SCALARS.get(declared.kind, unread) + _TO_ARRAY * declared.is_list


@cache
def _parameters(command: Declaration) -> dict[str, Parameter]:
    is_goal = command.names[0] in ("constraint", "global")
    extra = types.PARAM_TYPE_CONSTRAINT if is_goal else types.PARAM_TYPE_DOUBLE
    found = {name: parameter_of(name, 0.0, extra) for name in sorted(command.extra)}
    for name, declared in command.parameters.items():
        dtype = _declared_type(name, declared, command.names[0] in _ALL_TEXTS)
        native, default = types.dtype_to_native[dtype], declared.default
        value = native() if default is None or native is list else native(default)
        found[name] = parameter_of(name, value, dtype)
    for name in sorted(command.ignored | command.unsupported):
        found.setdefault(name, parameter_of(name, ""))
    return found


def declared_command(madx: Session, name: str) -> Command:
    declaration = madx._run.commands[name]
    other_type = None
    if declaration.takes_bare_items:
        is_number = name in _NUMBERS_BY_KIND
        other_type = types.PARAM_TYPE_DOUBLE if is_number else types.PARAM_TYPE_STRING
    return Command(madx, name, lambda: _parameters(declaration), other_type)


def options_of(madx: Session) -> Command:
    values = {name: parameter_of(name, value) for name, value in option_values(madx._run).items()}
    return Command(madx, "option", lambda: values, types.PARAM_TYPE_LOGICAL)


def beam_of(madx: Session, sequence: str | None) -> Command:
    """Return the beam of a sequence, which may be the default one."""
    machine = madx._run.state.machine
    beam = machine.beam(sequence)
    owner = sequence if sequence in machine.beams else None
    values: dict[str, Any] = {
        "pdamp": list(map(float, beam.partitions)),
        **{name: float(value) for name, value in beam.values.items()},
        **{name: bool(beam.values[name]) for name in ("bunched", "radiate")},
        "particle": beam.particle,
        "sequence": owner or DEFAULT_BEAM * (None in machine.beams),
    }
    known = {name: parameter_of(name, values[name]) for name in _BEAM}
    return _Beam(madx, "beam", lambda: known)
