"""Puts the parser's tables into the package, as an installer does with bytecode."""

import compileall
import sys

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ParserTables(BuildHookInterface):
    def initialize(self, version, build_data):
        sys.path.insert(0, self.root)
        from madmatch.syntax.grammar import save_tables

        build_data["artifacts"].append(save_tables().relative_to(self.root).as_posix())
        if version == "editable":  # which the installer does not compile
            compileall.compile_dir(f"{self.root}/madmatch", quiet=1)
