"""How many beam sizes fit into the pipe, the n1 of the LHC's aperture model.

The pipe and the halo are polygons, the one in metres and the other in beam sizes. The halo's centre
is the orbit, moved either way by the dispersion, and then to one of a few points on a racetrack
that sums up all that is uncertain. About each such centre the halo grows until one of its vertices
touches the pipe. The smallest of these factors is the clearance.

A convex pipe is a set of half planes n·p ≤ d, so the clearance is the least over its edges of

    (d - max n·centre) / max n·vertex,

where the two maxima are independent. Only a pipe with a dent needs each ray to meet each edge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.elements.bend import BEND
from madmatch.physics.elements.kicker import KICKER
from madmatch.physics.elements.model import ENTRANCE, EXIT, ElementModel
from madmatch.physics.maps import IDENTITY, PT, Array, Indices, Maps, T, symplectify
from madmatch.physics.optics import modes
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.optics.radiation import loss_in, radiating_rows
from madmatch.physics.optics.twiss import ORBIT
from madmatch.physics.reference import Reference

STARTING_VALUES = (*modes.FRAME_FUNCTIONS, *ORBIT)
OPTICS = ("betx", "bety", "dx", "dy", "x", "y", "px", "py")

_PIPE_CHORDS = 18  # MAD-X draws a quarter of a pipe's ellipse with one chord more than this
_HALO_CHORDS = 9  # and the arc of a halo with this many, however short it is
_CHUNK = 200_000  # numbers in the largest array, so that it stays in the cache
_SLACK = 1e-12  # of an edge's length, so that no ray slips through a corner


def _arc(first: float, last: float, chords: int, width: float, height: float) -> Array:
    angles = np.linspace(first, last, chords + 1)
    return np.stack([width * np.cos(angles), height * np.sin(angles)], axis=1)


def _mirrored(quadrant: Array) -> Array:
    """The whole polygon, anticlockwise, from its vertices in the first quadrant."""
    upper = np.concatenate([quadrant, quadrant[::-1] * [-1, 1]])
    return np.concatenate([upper, -upper])


def _uncut(width: float, height: float, x_axis: float, y_axis: float) -> tuple[float, float]:
    """The angles between which an ellipse lies inside a rectangle.

    As in MAD-X, they are widened to take in the angle of the rectangle's corner, so that the arc
    may reach beyond the rectangle.
    """
    corner = math.atan2(height, width)
    first, last = math.acos(min(width / x_axis, 1)), math.asin(min(height / y_axis, 1))
    return min(first, corner), max(last, corner)


def rectellipse(width: float, height: float, x_axis: float, y_axis: float) -> Array:
    """The vertices of what a rectangle and an ellipse have in common. All four sizes are halves."""
    first, last = _uncut(width, height, x_axis, y_axis)
    # The sum is a right angle. Where round-off makes it more, MAD-X puts the corner on the ellipse.
    if first == last and first + math.atan2(width, height) <= math.pi / 2:
        return rectangle(width, height)
    chords = int(_PIPE_CHORDS * (last - first) / (math.pi / 2) + 1e-12) + 1
    return _mirrored(_arc(first, last, chords, x_axis, y_axis))


def rectangle(width: float, height: float) -> Array:
    """The vertices of a rectangle with this half width and half height."""
    return _mirrored(np.array([[width, height]]))


def racetrack(width: float, height: float, x_axis: float, y_axis: float) -> Array:
    """The vertices of a rectangle whose corners are quarters of an ellipse."""
    corner = _arc(0, math.pi / 2, _PIPE_CHORDS + 1, x_axis, y_axis)
    return _mirrored(corner + np.array([width - x_axis, height - y_axis]))


def octagon(width: float, height: float, first: float, last: float) -> Array:
    """The vertices of a rectangle whose corners are cut off between two angles (rad)."""
    return _mirrored(
        np.array(
            [[width, width * math.tan(first)], [height * math.tan(math.pi / 2 - last), height]]
        )
    )


def secondary_halo(radius: float, width: float, height: float) -> Array:
    """The vertices of a circle that the collimators cut at a half width and a half height."""
    return _mirrored(_arc(*_uncut(width, height, radius, radius), _HALO_CHORDS, radius, radius))


class Envelope(NamedTuple):
    """The beam at a number of places. Each field has a row for each, in metres."""

    orbit: Array  # (places, 2), from the axis of the pipe
    dispersive: Array  # (places, 2), the shift at the edge of the bucket
    straight: Array  # (places, 2), the half sides of the rectangle of uncertainty
    radial: Array  # (places,), the radius that rounds that rectangle
    sigma: Array  # (places, 2)

    def take(self, chosen: Indices | slice) -> Envelope:
        return Envelope(*(field[chosen] for field in self))


class Clearance(NamedTuple):
    """Where a centre of the halo is outside the pipe, the factor is 0 and `hit` is that centre."""

    factor: Array  # (places,), by which the halo can grow
    hit: Array  # (places, 2), where it then touches the pipe


def _uncertainties(beam: Envelope, azimuths: int) -> Array:
    """Where evenly spread rays leave the racetrack: (places, azimuths + 1, 2), in one quadrant."""
    angles = np.linspace(0, math.pi / 2, azimuths + 1)
    cos, sin = np.cos(angles), np.sin(angles)
    width, height, radius = beam.straight[:, :1], beam.straight[:, 1:], beam.radial[:, None]
    along, across = width * cos + height * sin, height * cos - width * sin
    with np.errstate(all="ignore"):
        to_side, to_top = (width + radius) / cos, (height + radius) / sin
        to_corner = along + np.sqrt(np.maximum(radius**2 - across**2, 0))
        distance = np.where(to_top * cos <= width, to_top, to_corner)
        distance = np.where(to_side * sin <= height, to_side, distance)
    distance[:, 0], distance[:, -1] = (width + radius)[:, 0], (height + radius)[:, 0]
    return np.stack([distance * cos, distance * sin], axis=2)


def _cross(first: Array, second: Array) -> Array:
    product: Array = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    return product


def _edges(polygon: Array) -> tuple[Array, Array]:
    """The start and the run of each edge that has a length, anticlockwise."""
    if _cross(polygon, np.roll(polygon, -1, axis=0)).sum() < 0:
        polygon = polygon[::-1]
    runs = np.roll(polygon, -1, axis=0) - polygon
    real = np.hypot(*runs.T) > _SLACK * np.abs(polygon).max()
    return polygon[real], runs[real]


def has_area(polygon: Array) -> bool:
    """Tell whether the vertices enclose anything."""
    return bool(_cross(polygon, np.roll(polygon, -1, axis=0)).sum())


def _chunks(count: int, width: int) -> Iterator[slice]:
    step = max(_CHUNK // width, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def clearance(pipe: Array, halo: Array, beam: Envelope, azimuths: int, dents: bool) -> Clearance:
    """Find how far the halo can grow in one pipe, with `azimuths` centres in each quadrant.

    With `dents`, the halo's edges stop at the pipe's vertices too.
    """
    starts, runs = _edges(pipe)
    normals = runs[:, ::-1] * [1, -1] / np.hypot(*runs.T)[:, None]
    distances = (normals * starts).sum(axis=1)
    is_convex = (normals @ starts.T - distances[:, None]).max() <= 1e-9 * np.abs(pipe).max()
    rays = len(halo) + dents * len(starts)
    width = len(starts) * (max(rays, azimuths + 1) if is_convex else 8 * (azimuths + 1) * rays)
    result = Clearance(np.empty(len(beam.orbit)), np.empty_like(beam.orbit))
    for chunk in _chunks(len(beam.orbit), width):
        part = beam.take(chunk)
        spread = _uncertainties(part, azimuths)
        result.factor[chunk], result.hit[chunk] = (
            _in_convex(normals, distances, halo, part, spread)
            if is_convex
            else _in_dented(starts, runs, halo, part, spread, dents)
        )
    return result


def _in_convex(
    normals: Array, distances: Array, halo: Array, beam: Envelope, spread: Array
) -> Clearance:
    # The axis of each maximum comes first, where NumPy reduces fastest.
    vertices = halo[:, None] * beam.sigma
    reach = (vertices @ normals.T).max(axis=0)
    room = distances - beam.orbit @ normals.T - np.abs(beam.dispersive @ normals.T)
    room -= (spread.swapaxes(0, 1) @ np.abs(normals.T)).max(axis=0)
    with np.errstate(all="ignore"):
        factors = np.where(room <= 0, room, np.where(reach > 0, room / reach, np.inf))
    places, edge = np.arange(len(room)), factors.argmin(axis=1)
    factor, normal = np.maximum(factors[places, edge], 0), normals[edge]

    farthest = spread[places, (spread * np.abs(normal)[:, None]).sum(axis=2).argmax(axis=1)]
    side = np.copysign(1, (beam.dispersive * normal).sum(axis=1, keepdims=True))
    centre = beam.orbit + side * beam.dispersive + np.copysign(farthest, normal)
    vertex = vertices[((normal * beam.sigma) @ halo.T).argmax(axis=1), places]
    return Clearance(factor, centre + factor[:, None] * vertex)


def _meetings(starts: Array, runs: Array, rays: Array) -> Array:
    """How many times its length each ray from the origin goes to its first edge.

    The rays are (…, rays, 2), and the edges (…, edges, 2).
    """
    turned = rays[..., ::-1] * [-1, 1]
    with np.errstate(all="ignore"):
        slant = 1 / (turned @ runs.swapaxes(-1, -2))
        along_edge = -(turned @ starts.swapaxes(-1, -2)) * slant
        along_ray = _cross(starts, runs)[..., None, :] * slant
        meets = (np.abs(along_edge - 0.5) <= 0.5 + _SLACK) & (along_ray >= 0)
    first: Array = np.where(meets, along_ray, np.inf).min(axis=-1)
    return first


def _in_dented(
    starts: Array, runs: Array, halo: Array, beam: Envelope, spread: Array, dents: bool
) -> Clearance:
    around = np.concatenate([spread * signs for signs in ([1, 1], [-1, 1], [-1, -1], [1, -1])], 1)
    shift = beam.dispersive[:, None]
    centres = beam.orbit[:, None] + np.concatenate([around + shift, around - shift], axis=1)
    corners = starts - centres[:, :, None]  # (places, centres, edges, 2)
    sigma = beam.sigma[:, None, None]
    rays = np.broadcast_to(halo * sigma, (*centres.shape[:2], *halo.shape))
    factors = _meetings(corners, runs, rays)
    if dents:
        shares = _meetings(*_edges(halo), corners / sigma)
        with np.errstate(all="ignore"):
            factors = np.concatenate([factors, np.where(shares < np.inf, 1 / shares, np.inf)], 2)
        rays = np.concatenate([rays, corners * np.nan_to_num(shares, posinf=0)[..., None]], 2)
    ends = corners + runs
    turns = np.arctan2(_cross(corners, ends), (corners * ends).sum(axis=3)).sum(axis=2)
    factors[np.abs(turns) < math.pi] = 0
    places = np.arange(len(centres))
    centre, ray = np.divmod(factors.reshape(len(places), -1).argmin(axis=1), factors.shape[2])
    factor = factors[places, centre, ray]
    return Clearance(factor, centres[places, centre] + factor[:, None] * rays[places, centre, ray])


class Slicing(NamedTuple):
    """Rows of a line that are each cut into equal slices."""

    rows: Indices
    counts: Indices
    whole_kick: Array  # whether each slice of a corrector kicks as much as the whole

    def take(self, chosen: Indices) -> Slicing:
        return Slicing(*(field[chosen] for field in self))


def sliced_optics(
    line: Beamline, reference: Reference, slicing: Slicing, start: Mapping[str, Array]
) -> dict[str, Array]:
    """Compute the `OPTICS` and pt after each slice, one row after the other.

    `start` holds the `STARTING_VALUES` at the entrance of each row.
    """
    # MAD-X slices with its usual maps, even after an exact twiss.
    reference = reference._replace(approximations=reference.approximations._replace(exact=False))
    orbit, frames = np.stack([start[name] for name in ORBIT], axis=1), modes.frame_of(start)
    total, firsts = slicing.counts.sum(), slicing.counts.cumsum() - slicing.counts
    orbits, all_frames = np.empty((total, 6)), np.empty((total, 6, 6))
    for chosen, slices in _by_kind(line, reference, slicing):
        point, frame, counts = orbit[chosen], frames[chosen], slicing.counts[chosen]
        # All the elements of a kind advance together, and the shortest ones drop off the end.
        for index in range(counts[0]):
            left = np.count_nonzero(counts > index)
            point, r = slices.advance(index, point[:left])
            r[:, :, T], r[:, PT] = IDENTITY[T], IDENTITY[PT]  # the functions travel at constant pt
            frame = r @ frame[:left]
            places = firsts[chosen[:left]] + index
            orbits[places], all_frames[places] = point, frame
    functions = modes.Modes(all_frames)
    return {
        name: orbits[:, ORBIT.index(name)] if name in ORBIT else functions.function(name)
        for name in (*OPTICS, "pt")
    }


class _Drifts(NamedTuple):
    lengths: Array  # of one slice of each
    reference: Reference

    def advance(self, index: int, orbit: Array) -> tuple[Array, Array]:
        return drift.track(self.lengths[: len(orbit)], self.reference, orbit)


class _Magnets:
    """The slices of the powered elements of one kind. Equal slices share a map.

    As in MAD-X, each slice of a cavity has the whole voltage.
    """

    def __init__(
        self,
        model: ElementModel,
        values: Array,
        slicing: Slicing,
        reference: Reference,
        radiates: bool,
    ) -> None:
        self._radiates = radiates
        self._model, self._counts, self._reference = model, slicing.counts, reference
        parameters = dict(zip(model.parameters, values, strict=True))
        values[0] /= slicing.counts
        if model is KICKER:
            for name in model.strengths:
                parameters[name] /= np.where(slicing.whole_kick, 1, slicing.counts)
        if model is BEND:
            for name in ("e1", "e2"):
                parameters[name] += (
                    parameters["rectangular"] * parameters["angle"] * reference.direction / 2
                )
            parameters["rectangular"][:] = 0
            parameters["angle"] /= slicing.counts
        values, which = np.unique(values, axis=1, return_inverse=True)
        self._which, self._distinct = which.ravel(), values.shape[1]
        self._values = _with_inner_faces(values) if model is BEND else values
        self._maps = model.polynomial(self._values, reference) if model.expand is None else None

    def advance(self, index: int, orbit: Array) -> tuple[Array, Array]:
        """Pass slice `index` of the first elements, and give its exit orbits and matrices."""
        which, reference = self._which[: len(orbit)], self._reference
        if self._model is BEND:
            goes_on = self._counts[: len(orbit)] > index + 1
            which = which + self._distinct * ((index > 0) + 2 * goes_on)

        def body(entrance: Array) -> Maps:
            if self._maps is None:
                return self._model.about(self._values[:, which], reference, entrance)
            return self._maps.take(which).about(entrance)

        def loss(end: int, point: Array) -> Array:
            return loss_in(self._model, end).about(self._values[:, which], reference, point).orbit

        if self._radiates:
            orbit, r, _ = body(loss(ENTRANCE, orbit))
            orbit = loss(EXIT, orbit)
        else:
            orbit, r, _ = body(orbit)
        return orbit, symplectify(r) if reference.approximations.symplectic else r


def _with_inner_faces(bends: Array) -> Array:
    """Four versions of each bend: as it is, and with a cut as its entrance, its exit, and both.

    In MAD-X a cut is a pole face too, square to the orbit and with a hard edge, unless the bend
    has that face turned off.
    """
    versions = np.arange(4).repeat(bends.shape[1])
    values = np.tile(bends, 4)
    parameters = dict(zip(BEND.parameters, values, strict=True))
    np.copyto(parameters["fintx"], parameters["fint"], where=parameters["fintx"] < 0)
    for name in ("e1", "h1", "fint"):
        parameters[name][versions % 2 == 1] = 0
    for name in ("e2", "h2", "fintx"):
        parameters[name][versions >= 2] = 0
    return values


def _by_kind(
    line: Beamline, reference: Reference, slicing: Slicing
) -> Iterator[tuple[Indices, _Drifts | _Magnets]]:
    """Each kind among the sliced rows, with which of them have it, by falling count of slices."""
    rows, counts, _ = slicing
    order, idle = np.argsort(-counts, kind="stable"), np.ones(len(rows), bool)
    radiating = radiating_rows(line) if reference.radius else np.zeros(0, np.intp)
    for model, members, parameter_set, values in line.groups:
        powered = model.any_set(values, model.strengths)[parameter_set]
        sets = np.full(len(line.lengths), -1)
        sets[members[powered]] = parameter_set[powered]
        if len(chosen := order[sets[rows[order]] >= 0]):
            idle[chosen] = False
            own, radiates = values[:, sets[rows[chosen]]], rows[chosen[0]] in radiating
            yield chosen, _Magnets(model, own, slicing.take(chosen), reference, radiates)
    if len(chosen := order[idle[order]]):
        yield chosen, _Drifts(line.lengths[rows[chosen]] / counts[chosen], reference)


def floor_inside(entrance: Mapping[str, Array], arc: Array, bend: Array, tilt: Array) -> Array:
    """The global x and y (places, 2) of the reference orbit, an `arc` beyond each entrance.

    `entrance` holds the survey's coordinates, and `bend` is the angle of that arc.
    """
    chord = arc * np.sinc(bend / math.tau)
    aside, ahead = -chord * np.sin(bend / 2), chord * np.cos(bend / 2)
    theta, phi, roll = entrance["theta"], entrance["phi"], entrance["psi"] + tilt
    x, y = aside * np.cos(roll), aside * np.sin(roll)
    y, z = y * np.cos(phi) + ahead * np.sin(phi), ahead * np.cos(phi) - y * np.sin(phi)
    return np.stack([entrance["x"] + x * np.cos(theta) + z * np.sin(theta), entrance["y"] + y], 1)
