"""A generated collider ring, and the work that is timed on it.

At scale 1 it has the LHC's size: 13,000 rows, 1,200 dipoles, and a name and a statement of its own
for each element. An orbit distortion and a skew lens keep it off the easy, on-axis path.
"""

from collections.abc import Iterator

CELLS, SECTORS = 200, 8
_HALF_CELL = 53.45  # m
_TRIMS = 8  # half cells whose quadrupoles have a supply each
_CLASSES = """
dipole: sbend, l=14.3, apertype=rectellipse, aperture={0.022, 0.017, 0.022, 0.022};
lens: quadrupole, l=3.1, apertype=circle, aperture={0.022};
sext: sextupole, l=0.37;  octo: octupole, l=0.32;
spool: multipole, lrad=0.11;  steer: kicker, l=0.65;  pickup: monitor;  valve: marker;
"""


def _half_cell(number: int, sector: int) -> Iterator[tuple[str, str, float, str]]:
    """Each element's name, class, centre and powering."""
    family = "fd"[number % 2]
    trim = f" + trim{number}" if number < _TRIMS else ""
    yield "bpm", "pickup", 0.2, ""
    yield "oct", "octo", 0.6, f"k3:=ko{family}"
    yield "quad", "lens", 2.5, f"k1:=kq{family} + kqt{family}.{sector}{trim}"
    yield "sext", "sext", 4.4, f"k2:=ks{family} + ks{family}{number // 2 % 2}.{sector}"
    yield "corr", "steer", 5.1, f"hkick:=h{number}, vkick:=v{number}"
    for index in range(3):
        start = 6 + 15.7 * index
        yield f"ms{index}", "spool", start, f"knl:={{0, 0, kcs.{sector}}}"
        yield f"bend{index}", "dipole", start + 7.5, "angle:=bending"
        yield f"mk{index}", "valve", start + 14.9, ""
    yield "skew", "spool", 52.6, f"ksl:={{0, skew{number}}}"
    yield "end", "valve", 53.0, ""
    if number % 2:
        yield "gauge", "pickup", 53.2, ""


def ring(scale: int = 1) -> str:
    halves = 2 * CELLS * scale
    placed: list[str] = []
    powered: list[str] = []
    for number in range(halves):
        for name, parent, centre, powering in _half_cell(number, number * SECTORS // halves):
            at = f"{number * _HALF_CELL + centre:.3f}"
            placed.append(f"{name}.{number}: {parent}, at={at}, slot_id={len(placed)};")
            if powering:
                powered.append(f"{name}.{number}, {powering};")
    return "\n".join(
        [
            "option, -echo, -info, -warn;",
            _CLASSES,
            f"bending = twopi/{3 * halves}; kqf = 0.008741; kqd = -0.008754;",
            f"ksf = {0.06 * scale}; ksd = {-0.1 * scale}; kof = 2; kod = 2;",
            "h20 = 1e-6; v41 = -1e-6; skew60 = 2e-5;",
            f"ring: sequence, l={halves * _HALF_CELL:.3f};",
            *placed,
            "endsequence;",
            *powered,
            "beam, particle=proton, energy=7000; use, sequence=ring;\n",
        ]
    )


def _vary(names: list[str]) -> str:
    return "".join(f"vary, name={name}, step=1e-7;\n" for name in names)


SEXTUPOLE_FAMILIES = [f"ks{f}{n}.{s}" for f in "fd" for n in range(2) for s in range(SECTORS)]
SECTOR_TRIMS = [f"kqt{f}.{s}" for f in "fd" for s in range(SECTORS)]
_TUNES = "twiss; qx = table(summ, q1) + 0.01; qy = table(summ, q2) + 0.01;\n"
_SOLVE = "jacobian, calls=20, tolerance=1e-16; endmatch;\n"
WORK = {
    "read the ring": "",
    "tunes and chromaticities": f"""{_TUNES}
match; {_vary(["kqf", "kqd", "ksf", "ksd"])} global, q1=qx, q2=qy, dq1=2, dq2=2; {_SOLVE}""",
    "closed orbit bump": f"""
match; {_vary(["h100", "h102", "h104", "h106"])}
constraint, range=bpm.104, x=1e-3, px=0; constraint, range=bpm.108, x=0, px=0; {_SOLVE}""",
    "insertion, 8 variables": f"""
savebeta, label=left, place=bpm.0; savebeta, label=right, place=bpm.10; twiss;
match, beta0=left, range=bpm.0/bpm.10; {_vary([f"trim{n}" for n in range(_TRIMS)])}
constraint, range=bpm.10, betx=right->betx, bety=right->bety, alfx=right->alfx, alfy=right->alfy,
  mux=right->mux + 0.02, muy=right->muy - 0.02; {_SOLVE}""",
    "errors, correction, tunes": f"""{_TUNES} eoption, seed=5;
select, flag=error, class=dipole; ealign, dpsi:=2e-4*tgauss(2.5);
efcomp, order=0, radius=0.017, dknr:={{2e-4*tgauss(3), 1e-4*tgauss(3), 1e-4*tgauss(3)}};
select, flag=error, clear; select, flag=error, class=lens;
ealign, dx:=5e-5*tgauss(2.5), dy:=5e-5*tgauss(2.5);
efcomp, order=1, radius=0.017, dknr:={{0, 5e-4*tgauss(3)}};
twiss; correct, plane=x, ncorr=100, error=1e-9; correct, plane=y, ncorr=100, error=1e-9;
match; {_vary(["kqf", "kqd"])} global, q1=qx, q2=qy; {_SOLVE}""",
    "aperture": "beam, ex=5e-10, ey=5e-10; twiss; aperture, cor=0.002;",
    "macro, 32 sextupoles": f"""
match, use_macro; {_vary(SEXTUPOLE_FAMILIES)}
optics: macro = {{ twiss; }};
constraint, expr = table(summ, dq1) = 2;
constraint, expr = table(summ, dq2) = 2; {_SOLVE}""",
}


def repeated_matches(count: int) -> str:
    return f"""option, -twiss_print;
savebeta, label=left, place=bpm.0; savebeta, label=right, place=bpm.10; twiss;
n = 0;
while (n < {count}) {{
  match, beta0=left, range=bpm.0/bpm.10; {_vary(["trim2", "trim3"])}
  constraint, range=bpm.10, mux=right->mux + 0.002*sin(n), muy=right->muy;
  {_SOLVE} n = n + 1;
}}"""
