"""How each type of element is split into steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from math import factorial

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.physics.integrators import bodies, fringes
from madmatch.physics.integrators.magnets import *
from madmatch.physics.integrators.steps import *
from madmatch.physics.reference import SPEED_OF_LIGHT


def lens_steps(order: int) -> Callable[[Settings, Integration], list[Step]]:
    """Build the splitting of a magnet of one order, where 2 is a sextupole."""

    def steps(lens: Settings, integration: Integration) -> list[Step]:
        taper, names = 1 + lens.get("ktap"), (f"k{order}", f"k{order}s")
        normal, skew = ([*[0.0] * order, lens.get(name) * taper] for name in names)
        field = magnet_field(lens, integration, normal, skew)
        return straight_steps(lens, integration, field, lens.get("tilt"))

    return steps


def quadrupole_steps(lens: Settings, integration: Integration) -> list[Step]:
    """As in PTC, the matrix includes a skew gradient only if there are no other multipoles."""
    taper, tilt = 1 + lens.get("ktap"), lens.get("tilt")
    normal, skew = [lens.get("k0"), lens.get("k1") * taper], [0.0, lens.get("k1s") * taper]
    field = magnet_field(lens, integration, normal, skew)
    if integration.model == MATRIX_KICK and len(field) == 4 and field[3] and not any(field[:2]):
        k1, k1s = field[2:]
        size = math.hypot(plain(k1), plain(k1s))
        if size:
            cosine, sine = plain(k1) / size, plain(k1s) / size
            # Both are right to first order in the derivatives that the strengths may carry.
            angle = math.atan2(sine, cosine) + (k1s * cosine - k1 * sine) / size
            field, tilt = (0, 0, k1 * cosine + k1s * sine, 0), tilt - angle / 2
        else:
            float(k1s)  # the angle has no derivative here
    return straight_steps(lens, integration, field, tilt)


def bend_steps(bend: Settings, integration: Integration) -> list[Step]:
    if not bend.length:
        return []
    bend.refuse("ktap", "true_rbend")
    bend = bend._replace(errors=(bend.errors[0], (0.0, *bend.errors[1][1:])))  # as in PTC
    angle = bend.get("angle")
    h, k0 = angle / bend.length, bend.get("k0")
    normal = [k0 if plain(k0) else h, *(bend.get(f"k{order}") for order in (1, 2, 3))]
    field = magnet_field(bend, integration, normal, [bend.get(f"k{n}s") for n in range(4)])
    dipole, _, gradient, _ = (*field, 0, 0, 0, 0)[:4]
    fint, fintx = bend.get("fint"), bend.get("fintx")

    def face(side: int, number: int, fint: Number) -> Step:
        turn = bend.get(f"e{number}") + bend.get("rectangular") * angle * integration.direction / 2
        is_on = has_fringe(bend, side) and bool(integration.exact or plain(angle))
        extent = fint * bend.get("hgap")
        extent = extent if plain(extent) else int(float(extent))  # the formula divides by it
        shape = turn or 0, bend.get(f"h{number}") or 0, extent
        terms = fringe_field(bend, integration, side, (0, *field[1:]))
        form = side, integration.exact, is_on, integration.beta
        return Step(fringes.pole_face, (*form, *shape, dipole, gradient, *terms))

    body = body_steps(integration, bend.length, field, h * integration.direction)
    faces = face(1, 1, fint), face(-1, 2, fintx if plain(fintx) >= 0 else fint)
    return tilted([faces[0], *body, faces[1]], bend.get("tilt"))


def thin_bend(
    x: Quantity, px: Quantity, y: Quantity, py: Quantity, t: Quantity, pt: Quantity,
    beta: Quantity, angle: Quantity, skew_angle: Quantity, per_metre: Quantity,
) -> Coordinates:  # fmt: skip
    """Turn the design orbit at a thin dipole, which focuses as if it were spread over a length."""
    momentum = np.sqrt(bodies.momentum_squared(pt, beta))
    px = px + (momentum - x * (angle * per_metre)) * angle
    py = py - (momentum + y * (skew_angle * per_metre)) * skew_angle
    return x, px, y, py, t - (x * angle - y * skew_angle) * (1 / beta + pt) / momentum, pt


def multipole_steps(lens: Settings, integration: Integration) -> list[Step]:
    """As in PTC, the design orbit follows knl₀ and ksl₀, whatever `angle` says."""
    lens.refuse("ktap", "ksi")
    field, lrad = magnet_field(lens, integration, (), ()), lens.get("lrad")
    steps = [Step(thin_kick, field)] if field else []
    angles = [lens.term(name, 0) * integration.direction for name in ("knl", "ksl")]
    if any(angles):
        steps.append(Step(thin_bend, (integration.beta, *angles, 1 / lrad if plain(lrad) else 0.0)))
    return tilted(steps, lens.get("tilt"))


def kicker_steps(planes: str, kicker: Settings, integration: Integration) -> list[Step]:
    """As in PTC, only the dipole errors act, as kicks in the kicker's own `planes`."""
    kicker.refuse("sinkick")
    scale = integration.direction / (kicker.length or 1.0)
    hkick, vkick = (
        (kicker.get(name) + sum(errors[:1])) * scale if plane in planes else 0.0
        for name, plane, errors in zip(("hkick", "vkick"), "xy", kicker.errors, strict=True)
    )
    field = field_terms([-hkick], [vkick])
    return straight_steps(kicker, integration, field, kicker.get("tilt"))


def cavity_step(
    x: Quantity, px: Quantity, y: Quantity, py: Quantity, t: Quantity, pt: Quantity,
    method: int, exact: bool, terms: int, beta: Quantity, length: Quantity,
    gain: Quantity, k: Quantity, phase: Quantity, advance: Quantity,
) -> Coordinates:  # fmt: skip
    """Step through a pillbox. On the design orbit, the `phase` grows by `advance` meanwhile.

    Off axis, the field follows PTC's series Σ (-k²·r²/4)ⁿ/(n + 1)!², with so many `terms`.
    """

    def move(z: Coordinates, share: float) -> Coordinates:
        nonlocal phase
        phase = phase + advance * share
        return bodies.drifting(z[5], exact, beta)(z, share * length)

    def kick(z: Coordinates, share: float) -> Coordinates:
        x, px, y, py, t, pt = z
        angle, excess, slope = phase - t * k, 0, 0
        if terms:
            radial = (x * x + y * y) * (-k * k / 4)
            for n in range(terms, 0, -1):
                weight = 1 / factorial(n + 1) ** 2
                excess, slope = (excess + weight) * radial, slope * radial + n * weight
            push = slope * np.cos(angle) * (gain * share * k / 2)
            px, py = px - push * x, py - push * y
        return x, px, y, py, t, pt + (1 + excess) * np.sin(angle) * (gain * share)

    return bodies.leapfrog((x, px, y, py, t, pt), method, 1.0, move, kick)


def cavity_fringe(
    x: Quantity, px: Quantity, y: Quantity, py: Quantity, t: Quantity, pt: Quantity,
    gradient: Quantity, k: Quantity, phase: Quantity,
) -> Coordinates:  # fmt: skip
    angle = phase - t * k
    push = np.sin(angle) * (gradient / 2)
    gain = (x * x + y * y) * np.cos(angle) * (gradient * k / 4)
    return x, px - push * x, y, py - push * y, t, pt + gain


def cavity_steps(cavity: Settings, integration: Integration) -> list[Step]:
    length, beta, count = cavity.length, integration.beta, integration.nst if cavity.length else 1
    if not (integration.cavities and cavity.get("volt")):
        return body_steps(integration._replace(model=DRIFT_KICK), length, ()) if length else []
    cavity.refuse("fringe")
    # The phase advance for each metre of the design orbit.
    rate = 2e6 * math.pi * cavity.get("freq") / (SPEED_OF_LIGHT * integration.design_beta)
    if plain(cavity.get("harmon")) > 0:
        rate = 2 * math.pi * cavity.get("harmon") / integration.circumference
    gain = 1e-3 * cavity.get("volt") * integration.direction / integration.pc
    sweep = 0.0 if cavity.get("no_cavity_totalpath") else rate * length
    delay = cavity.position if integration.total_path else 0.0
    phase = 2 * math.pi * cavity.get("lag") + rate * delay - sweep / 2
    form = integration.method if length else 2, integration.exact, int(plain(cavity.get("n_bessel")))
    piece, k = length / count, rate * beta
    steps = [
        Step(cavity_step, (*form, beta, piece, gain / count, k, start, sweep / count), piece)
        for start in (phase + sweep * (index / count) for index in range(count))
    ]
    if length and integration.fringe and has_fringe(cavity, 1):
        steps.insert(0, Step(cavity_fringe, (gain / length, k, phase)))
    if length and integration.fringe and has_fringe(cavity, -1):
        steps.append(Step(cavity_fringe, (-gain / length, k, phase + sweep)))
    return steps


def solenoid_step(
    x: Quantity, px: Quantity, y: Quantity, py: Quantity, t: Quantity, pt: Quantity,
    method: int, exact: bool, is_on: bool, beta: Quantity, length: Quantity, k: Quantity,
    *field: Quantity,
) -> Coordinates:  # fmt: skip
    """Step along the helix in a solenoid with ks = 2·k. Its multipoles, if any, are kicks."""
    square, energy = bodies.momentum_squared(pt, beta), 1 / beta + pt

    def move(z: Coordinates, length: Quantity) -> Coordinates:
        x, px, y, py, t, _ = z
        transverse = (px + y * k) ** 2 + (py - x * k) ** 2
        reach = (square - transverse if exact else square) ** -0.5 * length
        path = reach if exact else reach * (1 + transverse / (2 * square))
        c, s = (np.cos(reach * k), np.sin(reach * k) / k) if is_on else (1, reach)
        turn = s * k
        x, px, y, py = x * c + y * turn, px * c + py * turn, y * c - x * turn, py * c - px * turn
        t, pull = t + (length / beta - energy * path), turn * k
        return x * c + px * s, px * c - x * pull, y * c + py * s, py * c - y * pull, t, pt

    z = x, px, y, py, t, pt
    return bodies.leapfrog(z, method, length, move, bodies.kicking(field)) if field else move(z, length)


def thin_solenoid(
    x: Quantity, px: Quantity, y: Quantity, py: Quantity, t: Quantity, pt: Quantity,
    beta: Quantity, k: Quantity, angle: Quantity,
) -> Coordinates:  # fmt: skip
    inverse = bodies.momentum_squared(pt, beta) ** -0.5
    turn = inverse * angle
    spin = (x * x + y * y) * (k / 2) + y * px - x * py
    t = t - spin * turn * inverse * inverse * (1 / beta + pt)
    return roll(x, px - x * turn * k, y, py - y * turn * k, t, pt, turn)


def solenoid_steps(solenoid: Settings, integration: Integration) -> list[Step]:
    solenoid.refuse("xtilt", "rot_start", "ktap")
    k, beta = solenoid.get("ks") * integration.direction / 2, integration.beta
    normal, skew = ((0.0, *terms[1:]) for terms in solenoid.errors)  # as in PTC
    field = magnet_field(solenoid._replace(errors=(normal, skew)), integration, (), ())
    if not solenoid.length:
        if field:
            raise NotModelled("multipoles and no length")
        angle = solenoid.get("ksi") * integration.direction / 2
        return [Step(thin_solenoid, (beta, k, angle))] if angle else []
    solenoid.refuse("ksi")
    if fringe_field(solenoid, integration, 1, field) or fringe_field(solenoid, integration, -1, field):
        raise NotModelled("multipoles with a fringe field")
    piece = solenoid.length / integration.nst
    form = integration.method, integration.exact, bool(plain(k))
    step = Step(solenoid_step, (*form, beta, piece, k, *field), piece)
    body = [step] * integration.nst if k or field else body_steps(integration, solenoid.length, ())
    return tilted(body, solenoid.get("tilt"))


def turn_frame(
    x: Quantity, px: Quantity, y: Quantity, py: Quantity, t: Quantity, pt: Quantity,
    is_vertical: bool, beta: Quantity, angle: Quantity,
) -> Coordinates:  # fmt: skip
    if not is_vertical:
        return bodies.turned((x, px, y, py, t, pt), -angle, beta)
    y, py, x, px, t, pt = bodies.turned((y, py, x, px, t, pt), angle, beta)
    return x, px, y, py, t, pt


def rotation_steps(axis: str, rotation: Settings, integration: Integration) -> list[Step]:
    angle = rotation.get("angle")
    if axis == "s":
        return [Step(roll, (angle,))]
    return [Step(turn_frame, (axis == "x", integration.beta, angle))]


def translation_steps(translation: Settings, integration: Integration) -> list[Step]:
    origin = map(translation.get, ("dx", "dy", "ds"))
    return [Step(change_frame, (integration.beta, *origin, *np.eye(3).ravel().tolist()))]


def edge_steps(edge: Settings, integration: Integration) -> list[Step]:
    shape = edge.get("e1"), 0, edge.get("fint") * edge.get("hgap")
    dipole = edge.get("h") * integration.direction
    step = Step(fringes.pole_face, (1, False, True, integration.beta, *shape, dipole, 0))
    return tilted([step], edge.get("tilt"))


from functools import partial
SPLIT = dict(quadrupole=quadrupole_steps, sextupole=lens_steps(2), octupole=lens_steps(3), sbend=bend_steps, rbend=bend_steps, multipole=multipole_steps,
  hkicker=partial(kicker_steps,"x"), vkicker=partial(kicker_steps,"y"), kicker=partial(kicker_steps,"xy"), tkicker=partial(kicker_steps,"xy"), rfcavity=cavity_steps, solenoid=solenoid_steps,
  srotation=partial(rotation_steps,"s"), xrotation=partial(rotation_steps,"x"), yrotation=partial(rotation_steps,"y"), translation=translation_steps, dipedge=edge_steps)
