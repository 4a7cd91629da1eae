"""Lines of random elements, in both programs."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import OPTICS

# Each attribute with the largest size that it is drawn from.
ELEMENTS = {
    "drift, l=1": {},
    "quadrupole, l=0.5": {"k1": 0.5, "k1s": 0.05, "tilt": 0.1},
    "sbend, l=1.5": {"angle": 0.2, "k1": 0.1, "e1": 0.1, "e2": 0.1, "tilt": 0.1},
    "rbend, l=1, hgap=0.02, fint=0.5": {"angle": 0.2, "k2": 0.3},
    "sextupole, l=0.3": {"k2": 3, "k2s": 1},
    "octupole, l=0.3": {"k3": 50},
    "solenoid, l=0.8": {"ks": 0.2},
    "kicker, l=0.2": {"hkick": 1e-3, "vkick": 1e-3},
    "srotation": {"angle": 0.1},
}


def random_deck(seed):
    random = np.random.default_rng(seed)
    names = [f"e{seed}.{index}" for index in range(random.integers(2, 12))]
    deck = f"beam, particle=proton, pc={random.uniform(0.5, 20)};\n"
    for name in names:
        head = random.choice(list(ELEMENTS))
        drawn = (f", {key}={random.uniform(-size, size)!r}" for key, size in ELEMENTS[head].items())
        deck += f"{name}: {head}{''.join(drawn)};\n"
    deck += f"l{seed}: line=({', '.join(names)}); use, sequence=l{seed};\n"
    if random.random() < 0.5:
        deck += "select, flag=error, clear; select, flag=error, class=quadrupole; ealign, dx=2e-4, dpsi=1e-3;\n"
    x, py, pt = random.uniform(-1e-3, 1e-3, 3)
    return deck + f"twiss, betx=9, bety=6, alfx=0.4, dx=0.2, x={x}, py={py}, pt={pt};"


def test_random_lines_have_madxs_optics(pair):
    @settings(max_examples=60)
    @given(st.integers(0, 10**6))
    def same_optics(seed):
        pair.run(random_deck(seed)).assert_same_columns(OPTICS, rel=1e-7)

    same_optics()
