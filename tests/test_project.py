"""The examples, the docs and the layers."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from madmatch.lattice.beam import PARTICLES
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.matching.result import Status
from madmatch.modules import COMMANDS, GROUPS

ROOT = Path(__file__).parent.parent
# From the bottom up. A layer imports only from those before it.
LAYERS = """version recursion source errors syntax autodiff physics matching expressions lattice tables state
    interpreter report modules check process_settings scan repl api cpymad notebook cli""".split()
KNOWS_NO_DECKS = {"autodiff": set(), "matching": set(), "physics": {"autodiff"}}


def imports():
    """By module, those that it imports anywhere: under TYPE_CHECKING and in functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "madmatch").rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                assert not getattr(node, "level", 0), f"{name} has a relative import"
                parent = getattr(node, "module", None)
                whole = f"{parent}.{alias.name}" if parent else alias.name
                if alias.name != "__version__":
                    graph[name] |= {whole if whole in paths else parent} & paths.keys()
    return graph


def test_imports_go_down_the_layers():
    for name, imported in imports().items():
        if name in ("madmatch", "madmatch.__main__"):
            continue
        layer = name.split(".")[1]
        allowed = KNOWS_NO_DECKS.get(layer, LAYERS[: LAYERS.index(layer)])
        assert {each.split(".")[1] for each in imported} <= {layer, *allowed}, name


def test_no_modules_import_each_other():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.madx")))
def test_both_programs_solve_each_example(pair, name):
    for folder in (pair.our_folder, pair.their_folder):
        shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    pair.run(f'call, file="{name}";')
    assert (pair.ours.match.status, pair.ours.warnings) == (Status.FMIN, "")
    assert pair.madx.globals["tar"] < 1e-12


def test_the_readme_shows_what_its_deck_gives(run):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    done = run((ROOT / "examples" / "ring.madx").read_text())
    block = re.search(r"match, sequence=ring;.*?endmatch;", readme, re.S)[0]
    assert block in (ROOT / "examples" / "ring.madx").read_text()
    variables = re.findall(r"^\d k\w+ .*$", readme, re.M)
    assert len(variables) == 4
    assert set(variables) <= set(done.printed.splitlines())


def test_the_generated_pages_are_up_to_date():
    for path, text in runpy.run_path(ROOT / "docs" / "generate.py")["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run make docs"


def test_every_command_and_attribute_of_madx_is_known(pair):
    particles = {*PARTICLES, "ion"}  # MAD-X keeps them among its commands
    unknown = []
    for name, attributes in pair.madx.command.items():
        if name in ELEMENT_TYPES:
            known = ELEMENT_TYPES[name].attributes
        elif name not in COMMANDS:
            unknown += {name} - particles
            continue
        elif COMMANDS[name].takes_bare_items:
            continue
        else:
            each = COMMANDS[name]
            known = {*each.parameters, *each.extra, *each.ignored, *each.unsupported}
        unknown += [f"{name}, {attribute}" for attribute in attributes if attribute not in known]
    assert unknown == []


def test_the_list_of_modules_names_what_each_declares():
    for group in GROUPS:
        declared = COMMANDS.declared_in(group)
        for listed, in_madx in ((group.of_madx, True), (group.added, False)):
            names = [name for each in declared if each.in_madx is in_madx for name in each.names]
            assert sorted(listed.split()) == sorted(names), group.title


def test_every_command_occurs_in_a_test():
    decks = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("*.py"))
    names = [name for declaration in COMMANDS.supported() for name in declaration.names]
    assert [name for name in names if not re.search(rf'\b{name} *[,;]|"{name}"', decks)] == []


CODE_IN_DOCS = [
    pytest.param(language, code, id=f"{page.stem}-{number}")
    for page in sorted((ROOT / "docs").glob("*.md"))
    for number, (language, code) in enumerate(
        re.findall(r"```(python|madx)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    )
]


@pytest.mark.parametrize(("language", "code"), CODE_IN_DOCS)
def test_code_in_the_docs_runs(run, tmp_path, capsys, language, code):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    if language == "madx":
        assert run(code, strict=True).printed
    else:
        exec(code, {})
        assert capsys.readouterr().out


COMMANDS_IN_DOCS = [
    pytest.param(shlex.split(line), id=f"{page.stem}-{number}")
    for page in sorted((ROOT / "docs").glob("*.md"))
    for number, line in enumerate(
        re.findall(r"^madmatch (examples/.*)", page.read_text("utf-8").replace("\\\n", ""), re.M)
    )
]


@pytest.mark.parametrize("words", COMMANDS_IN_DOCS)
def test_command_lines_in_the_docs_run(tmp_path, words):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    command = [sys.executable, "-m", "madmatch", *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert ("FMIN" in done.stdout or "NO_MATCH" in done.stdout) and done.stderr == ""
    written = [words[i + 1] for i, word in enumerate(words) if word in ("--output", "--plot")]
    assert all((tmp_path / name).stat().st_size for name in written)
