"""Beam 1 of the LHC in collision, and the work that is timed on it.

The sequence and the strengths are not part of madmatch. They are in the folder
`examples/ex-lhc-match` of https://github.com/MethodicalAcceleratorDesign/MAD-NG.
"""

import argparse
import re
from pathlib import Path

_FILES = "lhc_as-built.seq", "opt_400_10000_400_3000.madx"
_ARCS = "12 23 34 45 56 67 78 81".split()
TUNE_KNOBS = ["kqtf.b1", "kqtd.b1"]

OCTUPOLES = "kof = 2; kod = 2;" + "".join(f"ko{f}.a{n}b1 := ko{f};" for f in "fd" for n in _ARCS)
THIN_WITH_ERRORS = """select, flag=makethin, class=quadrupole, slice=4;
select, flag=makethin, class=mb, slice=2; select, flag=makethin, pattern="^mqx", slice=16;
makethin, sequence=lhcb1; use, sequence=lhcb1;
eoption, seed=5; select, flag=error, pattern="^mb\\..*\\.\\.";
efcomp, order=0, radius=0.017,
  dknr:={0, 0, 1e-4*gauss(), 1e-5*gauss(), 1e-5*gauss(), 0, 1e-6*gauss()};
select, flag=error, clear; select, flag=error, pattern="^mq\\..*\\.\\.";
ealign, dx:=1e-5*gauss(), dy:=1e-5*gauss();
"""
_SEED = """on_x1 = 0; on_x2 = 0; on_x5 = 0; on_x8 = 0;
on_sep1 = 0; on_sep2 = 0; on_sep5 = 0; on_sep8 = 0;
eoption, seed=5; select, flag=error, class=mb; ealign, dpsi:=2e-4*tgauss(2.5);
efcomp, order=0, radius=0.017, dknr:={2e-4*tgauss(3), 1e-4*tgauss(3), 1e-4*tgauss(3)};
select, flag=error, clear; select, flag=error, class=mq;
ealign, dx:=5e-5*tgauss(2.5), dy:=5e-5*tgauss(2.5);
efcomp, order=1, radius=0.017, dknr:={0, 5e-4*tgauss(3)};
twiss; correct, plane=x, ncorr=100, error=1e-9; correct, plane=y, ncorr=100, error=1e-9;
match; vary, name=kqtf.b1, step=1e-7; vary, name=kqtd.b1, step=1e-7;
global, q1=62.31, q2=60.32; jacobian, calls=20, tolerance=1e-16; endmatch;"""
_BEAM_SCREEN = "apertype=rectellipse, aperture={0.022, 0.017, 0.022, 0.022}"


def add_option(parser: argparse.ArgumentParser) -> None:
    what = "use the LHC, from this copy of MAD-NG's examples/ex-lhc-match"
    parser.add_argument("--lhc", type=_folder, metavar="FOLDER", help=what)


def _folder(text: str) -> Path:
    for name in _FILES:
        if not Path(text, name).is_file():
            raise argparse.ArgumentTypeError(f"there is no file '{name}' in '{text}'")
    return Path(text).resolve()


def ring(files: Path) -> str:
    calls = "".join(f'call, file="{files / name}";\n' for name in _FILES)
    return f"""option, -echo, -info, -warn;
{calls}beam, sequence=lhcb1, particle=proton, energy=nrj; use, sequence=lhcb1;
"""


def work(files: Path) -> dict[str, str]:
    # The sequence has no apertures, so the main dipoles and quadrupoles are given one.
    magnets = re.findall(r"(?m)^ *(M[BQ]\.\w+\.B1):", (files / _FILES[0]).read_text())
    apertures = "".join(f"{name}, {_BEAM_SCREEN};\n" for name in magnets)
    return {
        "read the LHC": "",
        "errors, correction, tunes": _SEED,
        "aperture": f"""{apertures} beam, sequence=lhcb1, ex=5e-10, ey=5e-10;
use, sequence=lhcb1; twiss; aperture, cor=0.002;""",
    }
