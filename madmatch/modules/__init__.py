"""MAD-X's modules, each a file or a folder that declares its commands, tables and checks.

A module is imported when a deck first uses one of its commands, so their names are listed here too.
"""

from madmatch.interpreter.commands import CommandGroup, Commands
from madmatch.modules.unsupported import CHANGING, OUTPUT_ONLY

# In the order of `help` and of the reference.
GROUPS = (
    CommandGroup("Flow", "control.flow", "call return stop exit quit exec add2expr"),
    CommandGroup("Settings", "control.settings", "option set title"),
    CommandGroup("Printing", "control.printing", "value show print printf assign"),
    CommandGroup(
        "Files and the shell", "control.files", "system chdir removefile renamefile copyfile"
    ),
    CommandGroup(
        "Sequences and beams",
        "sequence.commands",
        "sequence endsequence beam resbeam use select deselect save delete",
    ),
    CommandGroup(
        "Editing a sequence",
        "sequence.editing",
        "seqedit endedit flatten reflect cycle install move remove replace extract",
    ),
    CommandGroup("Slicing", "sequence.makethin", "makethin"),
    CommandGroup("Errors", "errors", "eoption ealign efcomp esave etable eprint seterr"),
    CommandGroup(
        "Tables",
        "control.tables",
        "create fill fill_knob shrink setvars setvars_lin setvars_knob setvars_const "
        "readtable readmytable write",
    ),
    CommandGroup("Optics", "twiss.commands", "twiss beta0 savebeta coguess"),
    CommandGroup(
        "Orbit correction",
        "correct.commands",
        "correct usekick usemonitor threader coption setcorr readcorr",
    ),
    CommandGroup("Radiation", "emit", "emit taper"),
    CommandGroup("Survey", "survey", "survey"),
    CommandGroup("Aperture", "aperture.commands", "aperture"),
    CommandGroup("Tracking", "track.commands", "track start observe run endtrack"),
    CommandGroup("Analysis of tracking", "track.dynap", "dynap"),
    CommandGroup(
        "PTC layouts",
        "ptc.session",
        "ptc_create_universe ptc_create_layout ptc_move_to_layout ptc_setswitch ptc_align ptc_end",
    ),
    CommandGroup("PTC optics", "ptc.twiss", "ptc_twiss"),
    CommandGroup("PTC maps", "ptc.map_tables", "ptc_select"),
    CommandGroup("PTC normal forms", "ptc.normal", "select_ptc_normal ptc_normal"),
    CommandGroup("PTC moments", "ptc.moments", "ptc_select_moment ptc_moments"),
    CommandGroup("PTC knobs", "ptc.knobs", "ptc_knob ptc_setknobvalue ptc_refreshpartables"),
    CommandGroup(
        "PTC tracking",
        "ptc.tracking",
        "ptc_start ptc_observe ptc_track_end ptc_track ptc_trackline",
    ),
    CommandGroup("Matching", "match.commands", "match use_macro vary ptc_varyknob endmatch"),
    CommandGroup(
        "Constraints", "match.constraints", "constraint global weight gweight", "objective"
    ),
    CommandGroup("Methods", "match.methods", "jacobian lmdif simplex migrad siman", "optimize"),
    CommandGroup("Trade-off curves", "match.tradeoff", "", "tradeoff"),
    CommandGroup(
        "Steering a match",
        "match.steering",
        "",
        "status disable enable history rollback response reopen undo",
    ),
    CommandGroup("Keeping a result", "match.export", "", "makeknob savestrengths savedeck"),
    CommandGroup("Looking around", "control.inspection", "help", "explain view"),
    CommandGroup("Plots", "plot.commands", "plot setplot resplot"),
)
_UNSUPPORTED = CommandGroup("", "unsupported", " ".join((*OUTPUT_ONLY, *CHANGING)))
COMMANDS = Commands(__name__, (_UNSUPPORTED, *GROUPS))
