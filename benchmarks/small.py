"""Decks whose time is the fixed cost of each statement or twiss, and two whose cost is memory."""

_CELL = """option, -echo, -info, -warn, -twiss_print;
kqf = 0.3375; kqd = -0.3643;
qf: quadrupole, l=0.6, k1:=kqf;   sf: sextupole, l=0.2, k2=0.27;
qd: quadrupole, l=0.6, k1:=kqd;   sd: sextupole, l=0.2, k2=-0.43;
bend: sbend, l=3, angle=twopi/24;  gap: drift, l=0.6;
cell: line=(qf, sf, gap, bend, gap, qd, sd, gap, bend, gap);
beam, particle=proton, energy=3;
"""
WORK = {
    "small ring with a cavity, a match": f"""{_CELL}
steer: kicker, hkick=2e-4, vkick=1e-4; cavity: rfcavity, l=0.5, volt=0.05, harmon=8, lag=0.5;
ring: line=(steer, 12*cell, cavity); use, sequence=ring;
match; vary, name=kqf, step=1e-6; vary, name=kqd, step=1e-6;
constraint, range=#e, mux=2.31, muy=2.22; jacobian, tolerance=1e-16; endmatch;""",
    "5,000 twiss of a short line": f"""{_CELL}
doublet: line=(gap, qf, gap, qd, gap); use, sequence=doublet; step = 0; worst = 0;
while (step < 5000) {{ kqf = 0.1 + step/20000; twiss, betx=8, bety=3;
  worst = worst + table(twiss, doublet$end, bety); step = step + 1; }}""",
    "a loop of 200,000 passes": """option, -echo, -info, -warn; step = 0; area = 0;
while (step < 200000) { area = area + exp(-(step/50000)^2)/50000; step = step + 1; }""",
    "100,000 calls of a macro": """option, -echo, -info, -warn; step = 0; moment = 0; unit = 0.25;
gather(count): macro = { moment = moment + unit*count; };
while (step < 100000) { exec, gather($step); step = step + 1; }""",
    "a twiss table of 128,000 rows": f"""{_CELL} bend, angle=twopi/25600;
ring: line=(12800*cell); use, sequence=ring; twiss, file="long.tfs";""",
}
# MAD-X does not expand this in minutes, so only madmatch is timed on it.
LONG_LINE = f"""{_CELL}
arc: line=(700*cell); ring: line=(700*arc); use, sequence=ring;"""
