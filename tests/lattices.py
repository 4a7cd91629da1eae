"""Small machines for the tests."""

# Ten cells of a slow proton ring, with a corrector, a skew lens and two cavities that start off.
RING = """
kf = 0.316; kd = -0.258; sf = 0.21; sd = -0.34;
foc: quadrupole, l=0.8, k1:=kf;
def: quadrupole, l=0.8, k1:=kd;
dip: sbend, l=3, angle=pi/10, e1=0.09, e2=0.06, fint=0.45, hgap=0.03;
sxf: sextupole, l=0.3, k2:=sf;
sxd: sextupole, l=0.3, k2:=sd;
cell: sequence, l=13, refer=entry;
  foc, at=0; sxf, at=1; dip, at=2; def, at=6.5; sxd, at=7.5; dip, at=8.5;
endsequence;
steer: kicker, l=0.2, hkick:=hkick, vkick:=vkick;
skew: multipole, ksl:={0, twist};
cav1: rfcavity, volt:=volts, harmon=5, lag:=phase;
cav2: rfcavity, volt:=volts/2, harmon=5, lag:=phase;
probe: monitor;
ring: sequence, l=132, refer=entry;
  cell, at=0; cell, at=13; steer, at=26.1; cell, at=26.5; cell, at=39.5; cav1, at=52.7;
  cell, at=53; cell, at=66; probe, at=79.2; skew, at=79.3; cell, at=79.5; cell, at=92.5;
  cav2, at=105.7; cell, at=106; cell, at=119;
endsequence;
beam, particle=proton, pc=1.7, ex=3e-6, ey=2e-6;
use, sequence=ring;
"""

# Six free quadrupoles and a bend.
CHANNEL = """
g1 = 0.5; g2 = -0.55; g3 = 0.45; g4 = -0.5; g5 = 0.5; g6 = -0.4; spot = 11; span = 2;
lens: quadrupole, l=0.4;
turn: sbend, l=1, angle=0.08;
channel: sequence, l=24;
  q1: lens, k1:=g1, at=2;  q2: lens, k1:=g2, at=5;  turn, at=7;  q3: lens, k1:=g3, at=9;
  middle: marker, at=10;   q4: lens, k1:=g4, at:=spot + span;
  q5: lens, k1:=g5, at=17; q6: lens, k1:=g6, at=20; finish: marker, at=24;
endsequence;
beam, particle=electron, energy=0.3;
use, sequence=channel;
inlet: beta0, betx=7, alfx=-0.8, bety=6, alfy=0.5, dx=0.1;
"""

OPTICS = "s l betx alfx mux bety alfy muy dx dpx dy dpy x px y py t pt r11 r12 r21 r22"
CHROMATIC = "wx phix dmux wy phiy dmuy ddx ddpx ddy ddpy"
SUMMARY = "length q1 q2 dq1 dq2 alfa gammatr betxmax betymax dxmax dymax xcomax ycomax dxrms xcorms orbit5"

# Eight cells with a monitor and a corrector for each plane, all with names of their own.
STEERED = (
    """
kf = 0.52; kd = -0.47;
qf: quadrupole, l=0.5, k1:=kf; qd: quadrupole, l=0.5, k1:=kd;
mb: sbend, l=1.5, angle=pi/8; sx: sextupole, l=0.2, k2=0.15; gap: drift, l=0.6;
"""
    + "".join(
        f"f{i}: qf; d{i}: qd; m{i}: monitor; n{i}: {'v' * (i == 2)}monitor;"
        f"h{i}: hkicker; v{i}: {'v' * (i != 5)}kicker, l=0.1;"
        f"c{i}: line=(f{i}, m{i}, sx, h{i}, gap, mb, gap, d{i}, n{i}, v{i}, gap, mb, gap);\n"
        for i in range(8)
    )
    + """
ring: line=(c0, c1, c2, c3, c4, c5, c6, c7);
beam, particle=proton, pc=3;
use, sequence=ring;
set, format="24.16e";
"""
)

PTC_RING = """beam, particle=proton, pc=2, ex=4e-6, ey=1e-6;
kq = 0.5; ksq = 0; hk = 0; ks = 0.4; ko = 3; vrf = 0; da = 0; sol = 0;
qf: quadrupole, l=0.6, k1:=kq; qd: quadrupole, l=0.6, k1=-0.43, k1s:=ksq;
b: sbend, l=2.4, angle:=0.3 + da, e1:=da; d: drift, l=1.5; sx: sextupole, l=0.2, k2:=ks;
oc: multipole, knl:={0, 0, 0, ko}; k: kicker, hkick:=hk, vkick:=hk/2;
so: solenoid, l=0.2; so, ks:=sol; rf: rfcavity, volt:=vrf, harmon=2;
ring: line=(qf, sx, b, d, k, qd, oc, b, so, d, rf); use, sequence=ring;
"""
PTC_LAYOUT = "ptc_create_universe; ptc_create_layout, model=2, method=4, nst=2, exact;"
PTC_MAGNETS = {
    "drift": "drift, l=1.5",
    "monitor": "monitor, l=0.3",
    "quadrupole": "quadrupole, l=1, k1=0.3, nst=3",
    "skew": "quadrupole, l=1, k1=-0.2, k1s=0.1, tilt=0.1",
    "mixed": "quadrupole, l=1, k1=0.2, k1s=0.1, k0=0.01, knl={0, 0, 0.3}, model=2",
    "sextupole": "sextupole, l=0.5, k2=0.3, k2s=0.1, frngmax=3",
    "octupole": "octupole, l=0.5, k3=3, tilt=0.2, ktap=0.1",
    "multipole": "multipole, knl={0.1, 0.1, 0.2}, ksl={0.02, 0.1}, lrad=1",
    "lens": "multipole, knl={0, 0.1, 0, 3}, tilt=0.1",
    "kicker": "kicker, l=0.8, hkick=0.01, vkick=0.02, tilt=0.2",
    "corrector": "vkicker, kick=0.01",
    "sbend": "sbend, l=1, angle=0.2, k0=0.18, e1=0.1, e2=0.05, fint=0.5, fintx=0.2, hgap=0.02",
    "rbend": "rbend, l=2, angle=-0.3, tilt=0.4, kill_exi_fringe",
    "vertical": "sbend, l=1, angle=0.05, tilt=pi/2",
    "combined": "sbend, l=1, angle=0.2, e1=0.1, k1=0.1, k2=0.3, k1s=0.05",
    "bowed": "sbend, l=1, angle=0.2, e1=0.1, h1=0.3, h2=-0.2",
    "straight": "sbend, l=1, k0=0.02, e1=0.1",
    "solenoid": "solenoid, l=1, ks=0.3",
    "thin_solenoid": "solenoid, ks=0.3, ksi=0.2",
    "edge": "dipedge, h=0.1, e1=0.2, fint=0.5, hgap=0.03",
    "cavity": "rfcavity, l=1, volt=8, freq=100, lag=0.1, n_bessel=2",
    "gap": "rfcavity, l=1, volt=8, freq=100, lag=0.4, no_cavity_totalpath",
    "wave": "rfmultipole, l=0.3, volt=3, freq=400, lag=0.1, knl={1e-3, 0.1, 2}, ksl={2e-3, 0.2}",
    "thin_wave": "rfmultipole, freq=90, lag=0.3, knl={0, 0.05}, pnl={0, 0.1}, tilt=0.1",
    "separator": "elseparator, l=0.5",
    "patch": "changeref",
    "crab": "crabcavity, l=0.4, volt=2, freq=400, lag=0.1",
    "xrotation": "xrotation, angle=0.01",
    "yrotation": "yrotation, angle=0.02",
    "srotation": "srotation, angle=0.1",
    "translation": "translation, dx=0.01, dy=0.02, ds=0.03",
}
