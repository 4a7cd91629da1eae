"""MAD-X's modules, each a file or a folder that declares its commands, tables and checks.

A module is imported when a deck first uses one of its commands, so their names are listed here too.
"""

from madmatch.interpreter.commands import Commands, Family
from madmatch.modules.unsupported import CHANGING, OUTPUT_ONLY

# In the order of `help` and of the reference.
FAMILIES = (
    Family("Flow", "control.flow", "call return stop exit quit exec add2expr"),
    Family("Settings", "control.settings", "option set title"),
    Family("Printing", "control.printing", "value show print printf assign"),
    Family("Files and the shell", "control.files", "system chdir removefile renamefile copyfile"),
    Family(
        "Sequences and beams",
        "sequence.commands",
        "sequence endsequence beam resbeam use select deselect save delete",
    ),
    Family(
        "Editing a sequence",
        "sequence.editing",
        "seqedit endedit flatten reflect cycle install move remove replace extract",
    ),
    Family("Slicing", "sequence.makethin", "makethin"),
    Family("Errors", "errors", "eoption ealign efcomp esave etable eprint seterr"),
    Family(
        "Tables",
        "control.tables",
        "create fill fill_knob shrink setvars setvars_lin setvars_knob setvars_const "
        "readtable readmytable write",
    ),
    Family("Optics", "twiss.commands", "twiss beta0 savebeta coguess"),
    Family(
        "Orbit correction",
        "correct.commands",
        "correct usekick usemonitor threader coption setcorr readcorr",
    ),
    Family("Radiation", "emit", "emit taper"),
    Family("Survey", "survey", "survey"),
    Family("Aperture", "aperture.commands", "aperture"),
    Family("Tracking", "track.commands", "track start observe run endtrack"),
    Family("Analysis of tracking", "track.dynap", "dynap"),
    Family(
        "PTC layouts",
        "ptc.session",
        "ptc_create_universe ptc_create_layout ptc_move_to_layout ptc_setswitch ptc_align ptc_end",
    ),
    Family("PTC optics", "ptc.twiss", "ptc_twiss"),
    Family("PTC maps", "ptc.map_tables", "ptc_select"),
    Family("PTC normal forms", "ptc.normal", "select_ptc_normal ptc_normal"),
    Family("PTC moments", "ptc.moments", "ptc_select_moment ptc_moments"),
    Family("PTC knobs", "ptc.knobs", "ptc_knob ptc_setknobvalue ptc_refreshpartables"),
    Family(
        "PTC tracking",
        "ptc.tracking",
        "ptc_start ptc_observe ptc_track_end ptc_track ptc_trackline",
    ),
    Family("Matching", "match.commands", "match use_macro vary ptc_varyknob endmatch"),
    Family("Constraints", "match.constraints", "constraint global weight gweight", "objective"),
    Family("Methods", "match.methods", "jacobian lmdif simplex migrad siman", "optimize"),
    Family("Trade-off curves", "match.tradeoff", "", "tradeoff"),
    Family(
        "Steering a match",
        "match.steering",
        "",
        "status disable enable history rollback response reopen undo",
    ),
    Family("Keeping a result", "match.export", "", "makeknob savestrengths savedeck"),
    Family("Looking around", "control.inspection", "help", "explain view"),
    Family("Plots", "plot.commands", "plot setplot resplot"),
)
_UNSUPPORTED = Family("", "unsupported", " ".join((*OUTPUT_ONLY, *CHANGING)))
COMMANDS = Commands(__name__, (_UNSUPPORTED, *FAMILIES))
