"""The files of a scan: those that its runs read and write, and its journal."""

import json
from concurrent.futures import Executor, Future

import pytest
from scanning import Folder

from madmatch import DeckError
from madmatch.syntax import reader

WRITE = 'create, table=t, column=a; fill, table=t; write, table=t, file="{}";'
READ = 'readtable, file="{}", table=u; got = table(u, a, 1);'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "work" / "sub").mkdir(parents=True)
    return Folder(tmp_path / "work")


def files_in(path):
    """But for what the scan keeps."""
    found = (each for each in path.rglob("*") if ".runs" not in str(each.relative_to(path)))
    return {each: each.read_bytes() for each in found if each.is_file()}


def got(folder, deck, **keywords):
    """With a = 1 and 2, in a scan that must leave all shared files as they are."""
    before = files_in(folder.deck(deck).path.parent)
    table = folder.scan(grid={"a": [1, 2]}, collect="got", strict=True, **keywords)
    assert list(table["error"]) == ["", ""]
    assert files_in(folder.path.parent) == before
    return list(table["got"])


@pytest.mark.parametrize("name", ["t.tfs", "sub/t.tfs", "../t.tfs", "{}/t.tfs", "link/t.tfs"])
@pytest.mark.parametrize("shell", ["", 'system, "true";'])
def test_a_run_reads_back_its_own_file(folder, name, shell):
    (folder / "link").symlink_to("sub")
    name = name.format(folder.path.parent)
    (folder / name).write_text("left by an earlier run")
    assert got(folder, shell + WRITE.format(name) + READ.format(name)) == [1, 2]


def test_a_runs_folder_holds_what_it_wrote_and_printed_and_no_more(folder):
    got(
        folder,
        f'value, a; system, "echo shell"; if (a > 1) {{ {WRITE.format("sub/t.tfs")} }} got = 0;',
    )
    runs = folder / "deck.madx.runs"
    assert sorted(str(path.relative_to(runs)) for path in runs.glob("0*/**/*")) == [
        "0001/printed.txt",
        "0002/printed.txt",
        "0002/sub",
        "0002/sub/t.tfs",
    ]
    assert (runs / "0002/printed.txt").read_text().split() == ["a", "=", "2", ";", "shell"]


@pytest.mark.parametrize(
    "deck",
    [
        'assign, echo="k.madx"; printf, text="got = k + %g;", value=a; assign, echo=terminal; call, file="k.madx";',
        'renamefile, file="k.madx", to="moved.madx"; call, file="moved.madx"; got = k + a;',
        'copyfile, file="k.madx", to="sub/k.madx", append; call, file="sub/k.madx"; got = k + j + a - 1;',
        'chdir, dir="sub";' + WRITE.format("k.madx") + 'chdir, dir="..";' + READ.format("sub/k.madx") + "got = got + 10;",
        'system, "echo \'got = k + a;\' >> k.madx"; call, file="k.madx";',
        'system, "sh generate.sh"; call, file="k.madx"; got = k + a - 10;',
        'system, "cd sub && echo \'j = 10;\' > k.madx"; call, file="sub/k.madx"; got = j + a;',
        'system, "cd link && echo \'j = 10;\' > k.madx"; call, file="link/k.madx"; got = j + a;',
        'system, "rm -r sub; mkdir sub; cp k.madx sub"; call, file="sub/k.madx"; got = k + a;',
        'system, "echo \'j > 10;\' | sed \'s/>/=/;s/>//\' > j.madx"; call, file="j.madx"; got = j + a;',
        'system, "ln -fns ../library db"; call, file="db/k.madx"; got = k + a;',
        'system, "cat k.madx > ../made.madx"; call, file="../made.madx"; got = k + a;',
        WRITE.format("../t.tfs") + 'system, "cp ../t.tfs t.tfs";' + READ.format("t.tfs") + "got = got + 10;",
    ],
)  # fmt: skip
def test_commands_and_the_shell_see_shared_files_and_change_only_the_runs(folder, deck):
    (folder / "../library").mkdir()
    (folder / "link").symlink_to("sub")
    for name in ("k.madx", "../library/k.madx"):
        (folder / name).write_text("k = 10;\n")
    (folder / "sub/k.madx").write_text("j = 1;\n")
    (folder / "generate.sh").write_text("echo 'k = 20;' > k.madx")
    assert got(folder, deck) == [11, 12]


@pytest.mark.parametrize("removal", ['removefile, file="k.madx";', 'system, "rm k.madx";'])
def test_a_removed_file_is_gone_only_for_that_run(folder, removal):
    (folder / "k.madx").write_text("k = a;")
    table = folder.deck(f'if (a == 1) {{ {removal} }} call, file="k.madx";').scan(
        grid={"a": [1, 2]}
    )
    assert ["cannot read" in error for error in table["error"]] == [True, False]


@pytest.mark.parametrize("deck", ['system, "true";', WRITE.format("../t.tfs")])
def test_safe_holds_in_each_run(folder, deck):
    table = folder.deck("y = a;" + deck).scan(grid={"a": [1]}, safe=True)
    assert "--safe forbids" in table["error"][0]


def test_safe_lets_a_run_write_wherever_the_table_goes(folder):
    folder.deck(WRITE.format("t.tfs")).scan(grid={"a": [1]}, safe=True, output="../out.tfs")
    assert (folder / "../out.tfs.runs/0001/t.tfs").exists()


def test_even_long_files_are_parsed_once(folder, monkeypatch):
    parsed, read = [], reader.Block._read
    monkeypatch.setattr(reader.Block, "_read", lambda b: parsed.append(b.source.name) or read(b))
    padding = " " * 600_000
    (folder / "long.madx").write_text(f"if (a > 0) {{ got = a; {padding} }}")
    assert got(folder, f'call, file="long.madx"; {padding}') == [1, 2]
    assert parsed == ["deck.madx", "long.madx", "long.madx"]  # the file, and the block in it
    (folder / "long.madx").write_text("got = 3*a;")
    assert got(folder, 'call, file="long.madx";') == [3, 6]


class Counting(Executor):
    """Runs each task as it is handed over, and before the task `last + 1` does `then`."""

    def __init__(self, last=None, then=None):
        self.count, self.last, self.then = 0, last, then

    def submit(self, function, *arguments):
        if self.count == self.last:
            self.then()
        self.count += 1
        future = Future()
        future.set_result(function(*arguments))
        return future


def interrupt():
    raise KeyboardInterrupt


SCAN = {"grid": {"a": range(5)}, "collect": "y", "output": "out.tfs"}


@pytest.fixture
def cut_short(folder):
    """After three runs of five."""
    (folder / "k.madx").write_text("k = 2;")
    (folder / "t.tfs").write_text("* K\n$ %le\n 1\n")
    folder.deck('call, file="k.madx"; y = k*a; if (a == 2) { readtable, file="t.tfs"; }')
    with pytest.raises(KeyboardInterrupt):
        folder.scan(**SCAN, executor=Counting(3, interrupt))
    return folder


@pytest.mark.parametrize(("torn", "left"), [(0, 2), (1, 3), (40, 3)])
def test_resume_runs_only_what_is_left(cut_short, torn, left):
    journal = cut_short / "out.tfs.runs/journal.jsonl"
    journal.write_bytes(journal.read_bytes()[: -torn or None])
    executor = Counting()
    assert list(cut_short.scan(**SCAN, executor=executor, resume=True)["y"]) == [0, 2, 4, 6, 8]
    cut_short.scan(**SCAN, executor=executor, resume=True)
    assert executor.count == left
    assert json.loads(journal.read_text().splitlines()[0])["format"] == 1


@pytest.mark.parametrize(
    ("name", "told"), [("deck.madx", "the deck"), ("k.madx", "'k.madx'"), ("t.tfs", "'t.tfs'")]
)
def test_resume_refuses_if_a_file_has_changed_until_it_is_restored(cut_short, name, told):
    before = (cut_short / name).read_text()
    (cut_short / name).write_text(before.replace("2", "3").replace("1", "4"))
    with pytest.raises(DeckError, match=f"cannot resume: {told} has changed"):
        cut_short.scan(**SCAN, resume=True)
    (cut_short / name).write_text(before)
    executor = Counting()
    cut_short.scan(**SCAN, executor=executor, resume=True)
    assert executor.count == 2


@pytest.mark.parametrize(
    "change",
    [
        {"grid": {"a": range(6)}},
        {"collect": "k"},
        {"pins": {"k": 1}},
        {"starts": 2},
        {"strict": True},
    ],
)
def test_resume_refuses_another_scan(cut_short, change):
    with pytest.raises(DeckError, match="cannot resume"):
        cut_short.scan(**SCAN | change, resume=True)


@pytest.mark.parametrize("before", [None, "sxfread;"])
def test_resume_tries_failed_runs_again_once_their_file_is_mended(folder, before):
    if before:
        (folder / "k.madx").write_text(before)
    table = folder.deck('y = a; if (a > 2) { call, file="k.madx"; }').scan(**SCAN)
    assert list(table["status"]).count("ERROR") == 2
    (folder / "k.madx").write_text("y = 10*a;")
    executor = Counting()
    for _ in range(2):
        assert list(folder.scan(**SCAN, executor=executor, resume=True)["y"]) == [0, 1, 2, 30, 40]
    assert executor.count == 2


def test_a_file_that_a_failed_run_read_first_still_counts_for_the_others(folder):
    (folder / "k.madx").write_text("y = a;")
    folder.deck('call, file="k.madx"; if (a == 0) { sxfread; }').scan(**SCAN)
    (folder / "k.madx").write_text("y = 2*a;")
    with pytest.raises(DeckError, match=r"'k\.madx' has changed"):
        folder.scan(**SCAN, resume=True)


def test_without_an_output_a_folder_stays_only_if_it_holds_something(folder, capsys):
    runs = folder.deck("y = a;") / "deck.madx.runs"
    assert (folder.madmatch("--scan", "a=1,2").returncode, runs.exists()) == (0, False)
    folder.scan(grid={"a": [1, 2]})
    assert not runs.exists()
    with pytest.raises(DeckError, match="never reads"):
        folder.scan(grid={"typo": [1, 2]})
    assert not runs.exists()
    with pytest.raises(KeyboardInterrupt):
        folder.scan(grid={"a": [1, 2]}, executor=Counting(1, interrupt))
    assert runs.exists()
    folder.scan(grid={"a": [1, 2]}, resume=True)
    for _ in range(2):
        folder.deck("value, a;").scan(grid={"a": [1]}, quiet=True)
    assert ((runs / "0001/printed.txt").exists(), capsys.readouterr().err) == (True, "")


def test_a_scan_keeps_to_the_deck_as_it_was_at_its_start(folder):
    edit = Counting(1, lambda: folder.deck("y = -a;"))
    assert list(folder.deck("y = a;").scan(**SCAN, executor=edit)["y"]) == [0, 1, 2, 3, 4]


def test_unfinished_work_is_kept_and_a_finished_scan_is_replaced_with_a_note(cut_short, capsys):
    with pytest.raises(DeckError, match=r"holds 3 runs of an unfinished scan.*add resume=True"):
        cut_short.scan(**SCAN)
    cut_short.scan(**SCAN, resume=True)
    journal, previous = (
        cut_short / "out.tfs.runs/journal.jsonl",
        cut_short / "out.tfs.runs/previous",
    )
    finished = journal.read_text()
    for _ in range(2):
        with pytest.raises(DeckError, match="never reads"):
            cut_short.scan(**SCAN | {"grid": {"typo": [7]}})
    assert "this replaces a finished scan" in capsys.readouterr().err
    assert ((previous / journal.name).read_text(), len(cut_short.table())) == (finished, 5)
    assert list(cut_short.scan(**SCAN | {"grid": {"a": [7]}})["y"]) == [14]
    assert not previous.exists()


def test_the_table_never_takes_the_place_of_the_deck(folder):
    with pytest.raises(DeckError, match="would overwrite the deck"):
        folder.deck("y = a;").scan(**SCAN | {"output": "sub/../deck.madx"})


def test_a_file_that_changes_during_the_scan_stops_it(cut_short):
    edit = Counting(1, lambda: (cut_short / "k.madx").write_text("k = 3;"))
    with pytest.raises(DeckError, match=r"'k\.madx' has changed during the scan"):
        cut_short.scan(**SCAN, executor=edit, resume=True)


def test_a_journal_of_a_later_format_and_a_strangers_folder_are_left_alone(folder):
    (folder / "out.tfs.runs/0001").mkdir(parents=True)
    with pytest.raises(DeckError, match="holds other files"):
        folder.deck("y = a;").scan(**SCAN)
    (folder / "out.tfs.runs/journal.jsonl").write_text('{"format": 2}\n')
    with pytest.raises(DeckError, match="format"):
        folder.scan(**SCAN)
    assert (folder / "out.tfs.runs/0001").exists()


def test_a_worker_without_the_file_system_is_told_apart_from_a_failing_point(folder):
    vanish = Counting(0, (folder / "out.tfs.runs/deck.madx").unlink)
    with pytest.raises(DeckError, match="does not share this file system"):
        folder.deck("y = a;").scan(**SCAN, executor=vanish)


@pytest.mark.parametrize(
    "command", ["sh ends.sh", "sh goes_on.sh", "cat $PWD/../k.madx", "cd ..; cat k.madx | cat"]
)
def test_a_shell_command_that_misses_the_parent_folder_is_never_silent(folder, capsys, command):
    (folder / "../k.madx").write_text("k = 1;")
    (folder / "ends.sh").write_text("cat ../k.madx > mine.madx 2> /dev/null")
    (folder / "goes_on.sh").write_text("cat ../k.madx > mine.madx; echo done")
    folder.deck(f'option, -warn; y = a; system, "{command}";\nsystem, "true";')
    folder.scan(grid={"a": [1, 2]})
    errors = capsys.readouterr().err
    assert (errors.count("warning:"), "ran in the run's own folder" in errors) == (1, True)
