from __future__ import annotations
import numpy as np
from madmatch.autodiff.dual import plain
from madmatch.physics.integrators import bodies, fringes
from madmatch.physics.integrators.magnets import *
from madmatch.physics.integrators.steps import *

def lens(order):
    def split(e, i):
        taper = 1 + e.get("ktap")
        normal, skew = ([0.0] * order + [e.get(f"k{order}{s}") * taper] for s in ("", "s"))
        return straight_steps(e, i, magnet_field(e, i, normal, skew), e.get("tilt"))
    return split

def bend(rect):
    def split(e, i):
        if not e.length: return []
        angle = e.get("angle")
        h = angle / e.length
        field = magnet_field(e, i, [e.get("k0") or h, e.get("k1"), e.get("k2"), e.get("k3")], [e.get(f"k{n}s") for n in range(4)])
        dipole, _, gradient, _ = (*field, 0, 0, 0, 0)[:4]
        def face(side, name, bow, fint):
            terms = fringe_field(e, i, side, (0, *field[1:]))
            a = e.get(name) + (angle / 2 if rect else 0.0)
            return Step(fringes.pole_face, (side, i.exact, has_fringe(e, side), i.beta, a * i.direction or 0, e.get(bow) or 0, fint * e.get("hgap") or 0, dipole, gradient, *terms))
        fintx = e.get("fintx") if plain(e.get("fintx")) >= 0 else e.get("fint")
        return tilted([face(1, "e1", "h1", e.get("fint")), *body_steps(i, e.length, field, h * i.direction), face(-1, "e2", "h2", fintx)], e.get("tilt"))
    return split

def multipole(e, i):
    return straight_steps(e, i, magnet_field(e, i, (), ()), e.get("tilt"))

def kicker(plane):
    def split(e, i):
        hk = e.get("hkick") + e.get("chkick"); vk = e.get("vkick") + e.get("cvkick")
        if plane == "h": hk = (e.get("kick") or e.get("hkick")) + e.get("chkick")
        if plane == "v": vk = (e.get("kick") or e.get("vkick")) + e.get("cvkick")
        l = e.length or 1.0
        return straight_steps(e, i, magnet_field(e, i, [-hk / l], [vk / l]), e.get("tilt"))
    return split

SPLIT = dict(quadrupole=lens(1), sextupole=lens(2), octupole=lens(3), sbend=bend(False), rbend=bend(True), multipole=multipole,
  hkicker=kicker("h"), vkicker=kicker("v"), kicker=kicker(""), tkicker=kicker(""))

def cavity_step(x, px, y, py, t, pt, method, exact, terms, beta, length, gain, k, phase, rate):
    def move(z, l):
        nonlocal phase
        phase = phase + rate * l
        return bodies.drifting(z[5], exact, beta)(z, l * length)
    def kick(z, l):
        x, px, y, py, t, pt = z
        angle = phase - k * t
        if terms:
            u = (x * x + y * y) * (-k * k / 4)
            f = df = 0
            for n in range(terms, 0, -1):
                c = 1 / factorial(n + 1) ** 2
                f, df = (f + c) * u, df * u + n * c
            push = df * np.cos(angle) * (gain * l * k / 2)
            return x, px - push * x, y, py - push * y, t, pt + (1 + f) * np.sin(angle) * (gain * l)
        return x, px, y, py, t, pt + np.sin(angle) * (gain * l)
    return bodies.leapfrog((x, px, y, py, t, pt), method, 1.0, move, kick)

def cavity(e, i):
    if not i.cavities: return body_steps(i._replace(model=1), e.length, ()) if e.length else []
    k = 2e6*np.pi*e.get("freq")/299792458. * i.beta / i.design_beta
    if e.get("harmon"): k = 2*np.pi*e.get("harmon")/i.circumference*i.beta
    n = i.nst if e.length else 1
    import os; V=int(os.environ.get("V",0))
    l = e.length/n; rate = k*l/i.beta*V
    return [Step(cavity_step, (i.method if e.length else 2, i.exact, int(e.get("n_bessel")), i.beta, l, 1e-3*e.get("volt")/i.pc/n, k, 2*np.pi*e.get("lag") + rate*(j-n/2), rate), l) for j in range(n)]
SPLIT["rfcavity"]=cavity

def solenoid_step(x, px, y, py, t, pt, method, exact, beta, length, ks, *field):
    k = ks / 2
    square, energy = bodies.momentum_squared(pt, beta), 1 / beta + pt
    def move(z, l):
        x, px, y, py, t, _ = z
        ax, ay = px + k * y, py - k * x
        tr = ax * ax + ay * ay
        if exact: reach = path = (square - tr) ** -0.5 * l
        else:
            reach = square ** -0.5 * l; path = reach * (1 + tr / (2 * square))
        c, s = np.cos(k * reach), np.sin(k * reach)
        x, px, y, py = x * c + y * s, px * c + py * s, y * c - x * s, py * c - px * s
        return x * c + px * s / k, px * c - k * x * s, y * c + py * s / k, py * c - k * y * s, t + l / beta - energy * path, pt
    return move((x, px, y, py, t, pt), length)
SPLIT["solenoid"]=lambda e,i: [Step(solenoid_step,(i.method,i.exact,i.beta,e.length,e.get("ks")))]

def thin_bend(x, px, y, py, t, pt, beta, b, a, per):
    p = np.sqrt(bodies.momentum_squared(pt, beta))
    return x, px + b * (p - x * b * per), y, py - a * (p + y * a * per), t - (b * x - a * y) * (1 / beta + pt) / p, pt
def multipole(e, i):
    f = magnet_field(e, i, (), ())
    b, a = e.term("knl",0)*i.direction, e.term("ksl",0)*i.direction
    return tilted([Step(thin_kick, f), Step(thin_bend, (i.beta, b, a, 1/e.get("lrad") if e.get("lrad") else 0.))], e.get("tilt"))
SPLIT["multipole"]=multipole
def quad(e, i):
    k1, k1s, tilt = e.get("k1"), e.get("k1s"), e.get("tilt")
    if k1s: k1, tilt = float(np.hypot(k1, k1s)), tilt - float(np.arctan2(k1s, k1)) / 2
    return straight_steps(e, i, magnet_field(e, i, [0., k1], []), tilt)
SPLIT["quadrupole"]=quad
def rot(x, px, y, py, t, pt, axis, beta, a):
    if axis: return bodies.turned((x, px, y, py, t, pt), a, beta)
    y, py, x, px, t, pt = bodies.turned((y, py, x, px, t, pt), a, beta)
    return x, px, y, py, t, pt
SPLIT["xrotation"]=lambda e,i:[Step(rot,(0,i.beta,e.get("angle")*i.direction))]
SPLIT["yrotation"]=lambda e,i:[Step(rot,(1,i.beta,-e.get("angle")*i.direction))]
SPLIT["srotation"]=lambda e,i:[Step(roll,(e.get("angle")*i.direction,))]
SPLIT["translation"]=lambda e,i:[Step(change_frame,(i.beta,e.get("dx"),e.get("dy"),e.get("ds"),1.,0.,0.,0.,1.,0.,0.,0.,1.))]
def cavf(x, px, y, py, t, pt, g, k, phase):
    a = phase - k*t
    s = np.sin(a) * (g/2)
    return x, px - s*x, y, py - s*y, t, pt + (x*x+y*y)*np.cos(a)*(g*k/4)
def cavity2(e,i):
    import os; os.environ['V']=str(int(not e.get("no_cavity_totalpath")))
    s = cavity(e,i)
    if not i.fringe: return s
    *_, l, gain, k, phase, rate = s[0].parameters
    return [Step(cavf,(gain/l,k,phase)),*s,Step(cavf,(-gain/l,k,phase+rate*len(s)))]
SPLIT["rfcavity"]=cavity2
