"""The attributes of the parts that one thick element is cut into."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.algebra import Algebra
from madmatch.expressions.cell import Cell, Value, current
from madmatch.lattice.element import Attribute, Element

Attributes: TypeAlias = dict[str, Attribute]

_OF_EDGE = frozenset(("tilt", "polarity", "mech_sep", "v_pos", "hgap"))
_OF_MARKER = frozenset(
    "kmax kmin calib polarity type apertype aperture aper_offset aper_tol aper_vx aper_vy "
    "aper_tilt mech_sep v_pos".split()
)
_OF_MULTIPOLE = _OF_MARKER | {"tilt", "ktap", "knl", "ksl"}
_OF_FACES = ("e1", "e2", "h1", "h2", "hgap", "fint", "fintx")
_LABELS = ("slot_id", "assembly_id", "comments")


class Parts:
    def __init__(self, element: Element, algebra: Algebra, rbarc: bool) -> None:
        self._element, self._algebra = element, algebra
        self._type, self._slicing = element.type, element.type.slicing
        self._given = _given_attributes(element)
        self.length = self._value("l")  # along the orbit
        if rbarc and self._type.rectangular:
            self.length = algebra.arc(self.length, self._value("angle"))

    @property
    def thin_type(self) -> str:
        return "multipole" if self._slicing.to_multipole else self._type.name

    def marker(self) -> Attributes:
        return self._only(_OF_MARKER)

    def thin(self, count: int) -> Attributes:
        """Return the attributes of one of `count` equal thin slices."""
        share = self._algebra.quotient(self.length, float(count))
        if self._slicing.to_multipole:
            return self._only(_OF_MULTIPOLE) | self._multipole(count) | {"lrad": share}
        lost = _LABELS if self._slicing.magnet else ()
        attributes = self._without(("l", "slice", "thick", *lost)) | self._divided_strengths(count)
        return attributes | {"lrad": share} if self._slicing.sets_lrad else attributes

    def thick(self, share: float, place: str, faces: bool) -> Attributes:
        """Return the attributes of the thick slice at `place`, which is en, bo or ex.

        With `faces`, the ends of a bend keep their pole faces.
        """
        attributes = self._without(("slice", "true_rbend", "add_angle"))
        attributes["l"] = self._algebra.product(self.length, share)
        for name in self._slicing.frozen:
            attributes[name] = float(current(self._value(name)))
        if not self._type.is_bend:
            return attributes
        attributes["angle"] = self._algebra.product(self._value("angle"), share)
        body = {name: value for name, value in attributes.items() if name not in _OF_FACES}
        return body | self._faces(place, faces)

    def _faces(self, place: str, faces: bool) -> Attributes:
        attributes: Attributes = {}
        if place == "en":
            attributes["fintx"] = 0.0
        if faces and place == "en":
            attributes |= self._only(("h1", "hgap", "fint")) | {"e1": self._face_angle("e1")}
        else:
            attributes["kill_ent_fringe"] = 1.0
        if faces and place == "ex":
            attributes |= self._only(("h2", "hgap")) | {"e2": self._face_angle("e2")}
            if "fint" in self._given or self._has_fintx:
                attributes["fintx"] = self._exit_integral
        else:
            attributes["kill_exi_fringe"] = 1.0
        return attributes

    def edge(self, entrance: bool) -> Attributes | None:
        """Return the attributes of the dipedge for a bend's face, unless that face is off."""
        if self._value("kill_ent_fringe" if entrance else "kill_exi_fringe"):
            return None
        curvature = self._algebra.quotient(self._value("angle"), self.length)
        return self._only(_OF_EDGE) | {
            "h": self._given.get("k0", curvature),  # even a k0 of zero, as in MAD-X
            "e1": self._face_angle("e1" if entrance else "e2"),
            "he": self._value("h1" if entrance else "h2"),
            "fint": self._value("fint") if entrance else self._exit_integral,
            "entrance": float(entrance),
        }

    def _face_angle(self, name: str) -> Value:
        wedge = self._algebra.quotient(self._value("angle"), 2.0) if self._type.rectangular else 0.0
        return self._algebra.sum(self._value(name), wedge)

    @property
    def _has_fintx(self) -> bool:
        """Only identity tells the default from a -1 in the deck, which MAD-X takes as it is."""
        return self._given["fintx"] is not self._element.type.defaults["fintx"]

    @property
    def _exit_integral(self) -> Value:
        return self._value("fintx" if self._has_fintx else "fint")

    def _multipole(self, count: int) -> Attributes:
        """The element's own `knl` or `ksl` survives only where it has no other strength."""
        attributes: Attributes = {}
        normal, skew = (
            [self._integrated(f"k{order}{suffix}") for order in range(4)] for suffix in ("", "s")
        )
        if self._type.is_bend and "angle" in self._given:
            angle = self._value("angle")
            if not _present(normal[0]):
                normal[0] = angle
            elif _present(normal[0]) != _present(angle):
                attributes["angle"] = self._algebra.quotient(angle, float(count))
        for name, strengths in (("knl", normal), ("ksl", skew)):
            while strengths and not strengths[-1]:
                strengths.pop()
            if strengths:
                attributes[name] = self._shared_out(strengths, count)
        return attributes

    def _divided_strengths(self, count: int) -> Attributes:
        """Share out the strengths among slices that keep the element's type."""
        slicing = self._slicing
        strengths = {name: self._value(name) for name in slicing.divided if name in self._given}
        for name, source in slicing.integrated:
            if not (name == "ksi" and self._is_given_by_ksi(count)):
                strengths[name] = self._integrated(source)
        attributes: Attributes = dict.fromkeys(slicing.zeroed, 0.0)
        for name in slicing.divided_arrays:
            if entries := self._element.array(name):
                attributes[name] = self._shared_out(entries, count)
        return attributes | dict(
            zip(strengths, self._shared_out(strengths.values(), count), strict=True)
        )

    def _is_given_by_ksi(self, count: int) -> bool:
        """Tell whether `ks` was derived from `ksi` at the definition, and so comes after it."""
        names, ks = list(self._given), self._value("ks")
        if "ksi" not in names or "ks" in names[: names.index("ksi")] or isinstance(ks, Cell):
            return False
        if ks != _present(self._algebra.quotient(self._value("ksi"), self.length)):
            return False
        if count > 1 and ks:
            raise DeckError(
                f"MAD-X would give every slice of solenoid '{self._element.name}' the whole ksi",
                hint="define it by ks instead",
            )
        return True

    def _shared_out(self, values: Iterable[Value], count: int) -> tuple[Value, ...]:
        return tuple(self._algebra.quotient(value, float(count)) for value in values)

    def _integrated(self, name: str) -> Value:
        return self._algebra.product(self._value(name), self.length) if name in self._given else 0.0

    def _value(self, name: str) -> Value:
        value = self._given.get(name, 0.0)
        return 0.0 if isinstance(value, str | tuple) else value

    def _only(self, names: Iterable[str]) -> Attributes:
        return {name: value for name, value in self._given.items() if name in names}

    def _without(self, names: tuple[str, ...]) -> Attributes:
        return {name: value for name, value in self._given.items() if name not in names}


def _present(value: Value) -> float:
    return plain(current(value))


def _given_attributes(element: Element) -> Attributes:
    """In slicing, MAD-X also takes what a class was given after the element was defined."""
    attributes = element.attributes.copy()
    ancestor, seen = element.parent, {element}
    while ancestor is not None and ancestor not in seen and ancestor.type is element.type:
        replaced = set(map(id, ancestor.former or ()))
        for name, value in sorted(ancestor.attributes.items()):
            if name not in attributes or id(attributes[name]) in replaced:
                attributes[name] = value
        seen.add(ancestor)
        ancestor = ancestor.parent
    if any(member.has_own_cells for member in seen):
        for name, value in attributes.items():
            if isinstance(value, Cell) and value.formula is None:
                attributes[name] = float(value.value)
    return attributes
