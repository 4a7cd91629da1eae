"""Times the PTC commands, and matches through them, beside MAD-X."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import lhc, ring
from benchmarks.processes import madmatch, madx, side_by_side

_EXAMPLE = Path(__file__).parent.parent / "examples" / "nonlinear.madx"
_LAYOUT = "ptc_create_universe; ptc_create_layout, model=2, method=6, nst=3, exact;"
_TWISS = f"{_LAYOUT} ptc_twiss, closed_orbit, icase=5, no=2; ptc_end;"
_DETUNING = f"""{_LAYOUT} select_ptc_normal, anhx=1, 0, 0, anhy=0, 1, 0;
ptc_normal, normal, closed_orbit, icase=4, no=3; ptc_end;"""
_MATCH = f"""detuning: macro = {{ {_DETUNING} }};
match, use_macro; vary, name=kof, step=1e-3; vary, name=kod, step=1e-3; use_macro, name=detuning;
constraint, weight=1e-4, expr = table(normal_results, value, 1) = 1e5;
constraint, weight=1e-4, expr = table(normal_results, value, 2) = 5e4;
jacobian, calls=20, tolerance=1e-12; endmatch;"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ptc", description=__doc__)
    parser.add_argument("--repeat", type=int, default=1, help="take the fastest of this many runs")
    lhc.add_option(parser)
    options = parser.parse_args()
    large = lhc.ring(options.lhc) + lhc.OCTUPOLES if options.lhc else ring.ring()
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder, "ptc.madx")
        for title, text in {
            "small ring, match of six terms": _EXAMPLE.read_text(),
            "large ring, ptc_twiss": large + _TWISS,
            "large ring, detuning": large + _DETUNING,
            "large ring, match of the detuning": large + _MATCH,
        }.items():
            deck.write_text(text)
            commands = [madmatch(deck), madx(deck)]
            ours, theirs = side_by_side(commands, deck.parent, options.repeat)
            print(
                f"{title:36} madmatch {ours.seconds:6.2f} s {ours.megabytes:4.0f} MB   "
                f"MAD-X {theirs.seconds:7.2f} s   {theirs.seconds / ours.seconds:5.1f}× as fast",
                flush=True,
            )


if __name__ == "__main__":
    main()
