"""Each attribute of each element gives MAD-X's numbers in the PTC commands, or a located refusal."""

import numpy as np
import pytest
from conftest import Run
from cpymad import types
from cpymad.madx import Madx

from madmatch.errors import DeckError

COORDINATES = "x px y py t pt".split()
# A magnet has a dipole term too, on which its faces and its fringe fields may act.
POWERED = {
    "drift": "l=1",
    "quadrupole": "l=1, k1=0.2, k0=0.02, fint=0.5, hgap=0.02, f1=0.01",
    "sextupole": "l=0.5, k2=0.3, knl={0.01}",
    "octupole": "l=0.5, k3=3",
    "sbend": "l=1, angle=0.1, k1=0.1, f2=0.01",
    "rbend": "l=1, angle=0.1",
    "solenoid": "l=1, ks=0.2",
    "multipole": "knl={0, 0.1, 0.2}, lrad=0.5",
    "kicker": "l=0.5, hkick=1e-3",
    "rfcavity": "l=0.5, volt=5, freq=100, lag=0.1",
    "crabcavity": "l=0.5, volt=5, freq=100, lag=0.1",
    "rfmultipole": "l=0.5, volt=5, freq=100, lag=0.1, knl={0, 0.1, 0.2}",
    "dipedge": "h=0.1, e1=0.1",
    "elseparator": "l=0.5",
    "changeref": "at=0",
}
DECK = """beam, particle=proton, pc=2; e{number}: {element}; d: drift, l=0.3;
c: rfcavity, volt=1, freq=50; way{number}: line=(d, e{number}, d, c); use, sequence=way{number};
ptc_create_universe; ptc_create_layout, {layout};
ptc_twiss, icase=6, betx=1, bety=1, betz=1, x=0.02, px=0.01, y=0.03, py=-0.01, pt=0.01; ptc_end;"""


def settings(name, parameter):
    """Values that are not the default."""
    if name == "fringe":
        return [f"fringe={bit}" for bit in (1, 2, 4)]
    values = {
        types.PARAM_TYPE_LOGICAL: "false" if parameter.value is True else "true",
        types.PARAM_TYPE_INTEGER: {"method": 4, "exact": 1}.get(name, 2),
        types.PARAM_TYPE_DOUBLE: 0.07,
        types.PARAM_TYPE_DOUBLE_ARRAY: "{0.01, 0.02}",
    }
    is_inert = name.startswith(("at", "aper"))
    return (
        [f"{name}={values[parameter.dtype]}"] if parameter.dtype in values and not is_inert else []
    )


@pytest.mark.parametrize("layout", ["model=2, method=4, nst=2, exact", "model=1, time=false"])
@pytest.mark.parametrize("kind", POWERED)
def test_each_attribute_of_an_element(tmp_path, kind, layout):
    madx = Madx(stdout=False, cwd=tmp_path)
    given = [each for item in madx.base_types[kind].cmdpar.items() for each in settings(*item)]
    different, compared = [], 0
    for number, setting in enumerate(given):
        deck = DECK.format(
            number=number, element=f"{kind}, {POWERED[kind]}, {setting}", layout=layout
        )
        try:
            ours = Run(deck)
            madx.input(deck)
        except DeckError as error:
            assert error.position is not None
            continue
        except RuntimeError:  # MAD-X has died
            madx = Madx(stdout=False, cwd=tmp_path)
            continue
        compared += 1
        gaps = [ours.column(n, "ptc_twiss")[-1] - madx.table.ptc_twiss[n][-1] for n in COORDINATES]
        if not np.abs(gaps).max() < 1e-11:
            different.append(setting)
    madx.quit()
    assert different == []
    assert compared > 0.7 * len(given)
