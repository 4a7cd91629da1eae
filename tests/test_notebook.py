"""The IPython extension, in a real kernel."""

import base64
import json
import os
from pathlib import Path

import pytest
from jupyter_client.manager import start_new_kernel

ROOT = Path(__file__).parent.parent
SLOW_MATCH = """%%madx
slow: macro = { twiss; n = 0; while (n < 300) { n = n + 1; } };
kqf = 0.36;
match, use_macro; vary, name=kqf; use_macro, name=slow;
constraint, expr = table(summ, q1) = 2.3;
siman, calls=100000000, tolerance=0; endmatch;
after = 1;"""


class Kernel:
    def __init__(self, folder, home):
        self.folder = folder
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "IPYTHONDIR": str(home)}
        self.manager, self.client = start_new_kernel(cwd=folder, env=environment)
        cells = json.loads((ROOT / "examples" / "notebook.ipynb").read_text())["cells"]
        self.example = [self.run("".join(c["source"])) for c in cells if c["cell_type"] == "code"]

    def run(self, code, watch=lambda outputs: None):
        """Return the outputs of a cell, each as its kind and its content."""
        outputs = []

        def note(message):
            if message["msg_type"] not in ("status", "execute_input"):
                outputs.append((message["msg_type"], message["content"]))
                watch(outputs)

        self.client.execute_interactive(code, output_hook=note, timeout=120, stop_on_error=False)
        return outputs

    def value(self, expression):
        ((_, content),) = self.run(expression)
        return content["data"]["text/plain"]


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    started = Kernel(tmp_path_factory.mktemp("notebook"), tmp_path_factory.mktemp("ipython"))
    yield started
    started.client.stop_channels()
    started.manager.shutdown_kernel(now=True)


def shown(outputs, kind):
    ((_, content),) = outputs
    return content["data"][kind]


def test_the_example_goes_from_a_lattice_to_a_plot_and_a_frame(kernel):
    loading, lattice, tunes, chromaticities, plot, element, frame = kernel.example
    assert loading == lattice == []
    assert all(text in shown(tunes, "text/html") for text in ("FMIN", "<td>kqf</td>", "= 2.28"))
    assert "<td>dq1</td>" in shown(chromaticities, "text/html")
    assert base64.b64decode(shown(plot, "image/png")).startswith(b"\x89PNG")
    assert shown(element, "text/plain").startswith("qf: quadrupole, l=0.6, k1=0.3")
    assert "qd[2]" in shown(frame, "text/html") and list(kernel.folder.iterdir()) == []


def test_tables_show_as_html_and_only_a_named_picture_is_written(kernel):
    assert "<td>qd</td>" in shown(kernel.run("%%madx\nview, twiss, betx;"), "text/html")
    assert "<th>betx</th>" in shown(kernel.run("madx.twiss()"), "text/html")
    plots = kernel.run('%%madx\nplot, vaxis=betx, file=old; plot, vaxis=dx, file="dx.svg";')
    assert len(plots) == 2 and [path.name for path in kernel.folder.iterdir()] == ["dx.svg"]
    (kernel.folder / "dx.svg").unlink()


@pytest.mark.parametrize(
    "code", ["%%madx\na = 1;\nw: quadrupole, k11=2;", "madx.input('\\n\\nw: quadrupole, k11=2')"]
)
def test_an_error_is_a_short_located_message(kernel, code):
    ((kind, error),) = kernel.run(code)
    first, quoted, pointer = error["traceback"]
    assert kind == "error" and first.endswith(":3:16: error: quadrupole has no attribute 'k11'")
    assert "w: quadrupole" in quoted and pointer.endswith("^^^ did you mean 'k1'?")
    assert len(kernel.run("1/0")[0][1]["traceback"]) > 1


def test_a_cell_runs_on_the_interpreter_that_it_names(kernel):
    kernel.run("from madmatch.cpymad import Madx\nother = Madx()")
    kernel.run("%%madx other\nonly = 4;")
    assert kernel.value("other.globals.only, 'only' in deck") == "(4.0, False)"
    assert "neither" in kernel.run("%%madx nobody\nonly = 4;")[0][1]["text"]


def test_progress_updates_in_place_and_an_interrupt_keeps_the_best_point(kernel):
    def interrupt_later(outputs):
        if len(outputs) == 4:
            kernel.manager.interrupt_kernel()

    _, *outputs = kernel.run(SLOW_MATCH, interrupt_later)  # after a warning that MAD-X differs
    (first, progress), *updates, (_, summary), (last, error) = outputs
    assert first == "display_data" and "penalty" in progress["data"]["text/plain"], progress
    assert {(kind, str(each["transient"])) for kind, each in updates} == {
        ("update_display_data", str(progress["transient"]))
    }
    assert last == "error" and "interrupted" in error["traceback"][0]
    assert "STOPPED" in summary["data"]["text/html"]
    kernel.run("%%madx\nhistory, table=steps; twiss;")
    penalty = float(kernel.value("(deck.table('twiss').header['q1'] - 2.3)**2"))
    assert penalty == pytest.approx(float(kernel.value("float(deck.table('steps')['tar'].min())")))
    assert kernel.value("'after' in deck, deck['kqf'] != 0.36") == "(False, True)"
