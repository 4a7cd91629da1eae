"""Times tracking beside MAD-X, and beside Xsuite if that is installed."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import lhc, ring
from benchmarks.processes import madmatch, madx, side_by_side

_SLICE = """select, flag=makethin, class=quadrupole, slice={};
select, flag=makethin, class=sbend, slice={};
makethin, sequence=ring; use, sequence=ring;
"""
SMALL_RING = """option, -echo, -info, -warn;
qf: quadrupole, l=0.6, k1=0.3375;   sf: sextupole, l=0.2, k2=0.27;
qd: quadrupole, l=0.6, k1=-0.3643;  sd: sextupole, l=0.2, k2=-0.43;
bend: sbend, l=3, angle=twopi/24, e1=0.05, e2=0.05;   gap: drift, l=0.6;
lens: multipole, knl={0, 0, 0, 4};  cavity: rfcavity, volt=0.05, harmon=8, lag=0.5;
cell: line=(qf, lens, sf, gap, bend, gap, qd, sd, gap, bend, gap);
ring: line=(12*cell, cavity);
beam, particle=proton, energy=3; use, sequence=ring;
""" + _SLICE.format(4, 4)
_ERRORS = """eoption, seed=5; select, flag=error, pattern="^bend.*\\.\\.";
efcomp, order=0, radius=0.017,
  dknr:={0, 0, 1e-4*gauss(), 1e-5*gauss(), 1e-5*gauss(), 0, 1e-6*gauss()};
select, flag=error, clear; select, flag=error, pattern="^quad.*\\.\\.";
ealign, dx:=1e-5*gauss(), dy:=1e-5*gauss();
"""
_PARTICLES = 1000


def _tracking(turns: int, amplitude: float) -> str:
    return f"""track, onepass; n = 0;
while (n < {_PARTICLES}) {{
  start, x={amplitude}*(1 + n/250), y={amplitude}*(3 - n/500); n = n + 1; }}
run, turns={turns}, ffile={turns}; endtrack;"""


def _compare(title: str, deck: Path, repeat: int, cores: set[int]) -> None:
    everywhere = os.sched_getaffinity(0)
    side_by_side([madmatch(deck, strict=False)], deck.parent, 1)  # fills the cache
    os.sched_setaffinity(0, cores)
    ours, theirs = side_by_side([madmatch(deck, strict=False), madx(deck)], deck.parent, repeat)
    os.sched_setaffinity(0, everywhere)
    ratio = theirs.seconds / ours.seconds
    print(
        f"{title:44} madmatch {ours.seconds:6.2f} s  MAD-X {theirs.seconds:7.2f} s  {ratio:5.1f}×"
    )


def _beside_xsuite(turns: int) -> None:
    """Time the tracking alone, on one core, after each has compiled its code."""
    import numpy as np
    import xtrack
    from cpymad.madx import Madx

    from madmatch import Interpreter

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    start, steps = np.zeros((_PARTICLES, 6)), np.arange(_PARTICLES)
    start[:, 0], start[:, 2] = 1e-3 * (1 + steps / 250), 1e-3 * (3 - steps / 500)
    deck, peer = Interpreter(quiet=True), Madx(stdout=False)
    deck.run(SMALL_RING)
    peer.input(SMALL_RING + "twiss;")
    line = xtrack.Line.from_madx_sequence(peer.sequence.ring)
    line.particle_ref = xtrack.Particles(energy0=3e9, mass0=xtrack.PROTON_MASS_EV)
    line.build_tracker()
    line.optimize_for_tracking(verbose=False)
    for count in (turns // 10, turns):
        particles = line.build_particles(x=start[:, 0], y=start[:, 2])
        times = [time.perf_counter()]
        survivors = int((deck.track(start, count).lost_turn == 0).sum())
        times.append(time.perf_counter())
        line.track(particles, num_turns=count)
        times.append(time.perf_counter())
    if survivors != (particles.state > 0).sum():
        sys.exit("the two programs lose different particles, so there is nothing to compare")
    ours, theirs = np.diff(times)
    title = f"small ring, {turns:,} turns, tracking alone"
    print(f"{title:44} madmatch {ours:6.2f} s  Xsuite {theirs:6.2f} s  {theirs / ours:5.1f}×")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tracking", description=__doc__)
    parser.add_argument("--repeat", type=int, default=1, help="take the fastest of this many runs")
    lhc.add_option(parser)
    options, cores = parser.parse_args(), os.sched_getaffinity(0)
    large = ring.ring() + _SLICE.format(4, 2) + _ERRORS
    if options.lhc:
        large = lhc.ring(options.lhc) + lhc.THIN_WITH_ERRORS
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder, "track.madx")
        for title, text, used in (
            ("small ring, 1,000 turns", SMALL_RING + _tracking(1000, 1e-3), cores),
            (
                "small ring, 10,000 turns, one core",
                SMALL_RING + _tracking(10_000, 1e-3),
                {min(cores)},
            ),
            ("large ring with errors, 100 turns", large + _tracking(100, 5e-5), cores),
        ):
            deck.write_text(text)
            _compare(title, deck, options.repeat, used)
    try:
        _beside_xsuite(1000)
    except ImportError:
        print("Xsuite is not installed")


if __name__ == "__main__":
    main()
