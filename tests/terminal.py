"""Drives the real command through a pseudo-terminal, and reads its screen as a user would."""

import os
import sys
import time

import pexpect
import pyte

UP, TAB, CTRL_C, CTRL_D, CTRL_U = "\x1b[A", "\t", "\x03", "\x04", "\x15"
_PATIENCE = 120  # seconds, on a machine that is slow and busy
_PROMPTS = ("madmatch>", "match>", "seqedit>", "sequence>")


class Console:
    def __init__(self, folder, *arguments, command=(sys.executable, "-m", "madmatch"), **variables):
        variables = {"TERM": "xterm", "XDG_STATE_HOME": str(folder / "state"), **variables}
        environment = {k: v for k, v in os.environ.items() if k not in ("COLUMNS", "NO_COLOR")}
        self.child = pexpect.spawn(
            command[0],
            [*command[1:], *arguments],
            cwd=folder,
            env=environment | variables,
            dimensions=(500, 120),
            encoding="utf-8",
        )
        self.child.delaybeforesend = None
        self.screen = pyte.Screen(120, 500)
        self.screen.write_process_input = self.child.send  # it answers where the cursor is
        self._stream = pyte.Stream(self.screen)
        self.raw = ""

    def _row(self, number):
        cells = self.screen.buffer[number]
        return "".join(cells[x].data for x in range(max(cells, default=-1) + 1)).rstrip()

    @property
    def line(self):
        """Up to the cursor."""
        return self._row(self.screen.cursor.y)[: self.screen.cursor.x].rstrip()

    def text(self, first=0, last=499):
        return "\n".join(map(self._row, range(first, last + 1))).rstrip()

    def wait_for(self, condition):
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self.text()
            try:
                received = self.child.read_nonblocking(65536, 0.05)
            except pexpect.TIMEOUT:
                continue
            except pexpect.EOF:
                assert condition(), self.text()
                return
            self.raw += received
            self._stream.feed(received)

    def ready(self, after=-1):
        """What is printed from the row `after` up to an empty prompt."""
        self.wait_for(lambda: self.screen.cursor.y > after and self.line in _PROMPTS)
        return self.text(after + 1, self.screen.cursor.y - 1)

    def press(self, keys, until):
        """`until` the line ends so."""
        self.child.send(keys)
        self.wait_for(lambda: self.line.endswith(until))

    def say(self, text):
        """Paste it, press Enter, and return the answer."""
        last = self.screen.cursor.y + text.count("\n")
        self.child.send(f"\x1b[200~{text}\x1b[201~\r")
        return self.ready(last)

    def leave(self, keys=CTRL_D):
        self.child.send(keys)
        self.child.expect(pexpect.EOF, _PATIENCE)
        self.child.close()
        return self.child.exitstatus
