"""What one statement leaves behind for the next, and what MAD-X lets pass."""

import pytest
from lattices import CHANNEL, RING

BOTH = RING + CHANNEL.replace("beam, ", "beam, sequence=channel, ")
PENALTY = "jacobian, calls=0; endmatch; got = tar;"
TWO = (
    f"{BOTH} savebeta, label=origin, place=#s; twiss, sequence=ring; "
    "match, sequence=channel, ring, beta0=inlet, origin; vary, name=kf;"
)
DECKS = {
    "twiss makes its sequence the current one": f"{BOTH} twiss, sequence=ring; twiss; got = table(summ, length);",
    "so does a match": f"{BOTH} match, sequence=ring, orbit; vary, name=kf; global, q1=3; {PENALTY} twiss; got2 = table(summ, length);",
    "a constraint holds in every sequence": f"{TWO} constraint, range=#e, betx=3; {PENALTY}",
    "or in those that have its place": f"{TWO} constraint, range=probe, betx=3; {PENALTY}",
    "a global constraint does too": f"{TWO} global, q1=1; {PENALTY}",
    "a constraint at a place under use_macro": f"{RING} match, use_macro; vary, name=idle;\nm: macro = {{ twiss; }};\nconstraint, range=probe, betx=3, alfy=1; {PENALTY}",
    "twiss completes the beam": f"{RING} got0 = beam->freq0; beam, npart=4e10; twiss; got1 = beam->freq0; got2 = beam->circ; "
    "got3 = beam->bcurrent; beam, bcurrent=0.2; twiss; got4 = beam->npart;",
    "#s and #e are the ends of the range in use": f"{RING} use, sequence=ring, range=steer/probe; twiss, range=cav1/#e, betx=4, bety=4; got = table(summ, length);",
    "a kept orbit": f"{RING} hkick = 1e-4; twiss, keeporbit; hkick = 0; twiss, useorbit, betx=4, bety=4, px=1e-5; got = table(twiss, probe, x);",
    "a guess of an orbit that is zero": f"{RING} coguess, x=1e-3; twiss; got = table(summ, q1);",
    "zero is no initial value": f"{RING} hkick = 1e-4; twiss, x=0, alfy=0; got1 = table(twiss, x, 1); got2 = table(twiss, alfy, 1);",
    "save names the table": f"{RING} twiss, deltap=1e-3, save=mine; got = table(mine, probe, x);",
    "the file of a scan": f'{RING} twiss, deltap=-1e-3:1e-3:1e-3, file="t"; readtable, file="t", table=t; got = table(t, probe, x);',
    "positions follow an edit": f"{CHANNEL} seqedit, sequence=channel; move, element=q2, by=-0.3; "
    "install, element=new, class=marker, at=0.5, from=q3; endedit; got1 = q2->at; got2 = new->at;",
    "an attribute as a macro's argument": f"{RING}\nm(XX): macro = {{ got = XX; }};\nexec, m(dip->angle);",
    "attributes without values": "b: rbend, l=1, angle=0.1, fint, tilt, comments; got1 = b->fint; got2 = b->tilt;",
    "a gap in an array": "beam; m: multipole, knl={0, 0.1,, 2,}; d: drift, l=1; s: line=(m, d); use, sequence=s; "
    "twiss, betx=1, bety=1; got = table(twiss, m, k3l);",
    "a position from an occurrence": "beam; q: quadrupole, l=1; m: marker; s: sequence, l=9; q, at=1; q, at=3; m, at=1, from=q[2]; "
    "endsequence; use, sequence=s; twiss, betx=1, bety=1; got = table(twiss, m, s);",
    "rows of a table from a file": f"{CHANNEL} d: drift, l=1; path: line=(q1, d, turn, q2); use, sequence=path; "
    'twiss, beta0=inlet, file="t"; readtable, file="t", table=t; '
    'select, flag=t, class=quadrupole, column=name, s; write, table=t, file="u"; readtable, file="u", table=u; got = table(u, tablelength);',
}


@pytest.mark.parametrize("case", DECKS)
def test_deck(pair, case):
    pair.assert_same_variables(DECKS[case], rel=1e-8)


@pytest.mark.parametrize(
    ("statement", "warning"),
    [
        ("use, sequence=rign;", "did you mean 'ring'?"),
        ("twiss, beta0=absent;", "no beta0 block 'absent'"),
        ("twiss, betx=1;", "both betx and bety"),
        ("select, class=lens;", "needs flag="),
        ("vary, name=kf;", "between match and endmatch"),
        ('twiss, file="absent/t";', "cannot write 'absent/t'"),
        ('save, sequence=ring, file="absent/s";', "cannot write 'absent/s'"),
    ],
)
def test_the_deck_goes_on_where_madx_does(pair, statement, warning):
    pair.assert_same_variables(f"{RING} {statement} twiss; got = table(summ, q1);")
    assert warning in pair.ours.warnings


def test_a_quoted_argument_keeps_its_case(pair):
    pair.run(f'{RING}\nm(XX): macro = {{ twiss, file=XX; }};\nexec, m("Ring A.tfs");')
    assert (pair.our_folder / "Ring A.tfs").exists()
    assert (pair.their_folder / "Ring A.tfs").exists()


def test_what_madx_saves_after_an_install_is_read(pair, run):
    edit = "seqedit, sequence=channel; install, element=new, class=marker, at=1; endedit;"
    pair.ask_madx(f'{CHANNEL} {edit} save, sequence=channel, file="s";')
    assert run((pair.their_folder / "s").read_text() + "s = new->at;")["s"] == 1


@pytest.mark.parametrize(
    ("statements", "warning"),
    [
        ("match; constraint, range=probe, wx=1;", "write match, chrom"),
        ("match, use_macro; constraint, expr = kf = 1, weight=2; lmdif;", "MAD-X would drop"),
        ("match, use_macro; global, q1=1;", "MAD-X ignores 'global'"),
        ("probe->at = 79.21;", "MAD-X would leave 'probe'"),
        ("match; constraint, sequence=other, betx=1;", "not a sequence of this match"),
        ("match; match;", "open already"),
    ],
)
def test_a_difference_from_madx_is_pointed_out(run, statements, warning):
    assert warning in run(RING + statements).warnings
