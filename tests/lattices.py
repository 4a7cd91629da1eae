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
