"""Scans from the command line, in local processes and on a real Dask cluster on loopback."""

import os
import re
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress

import pexpect
import pytest
from distributed import LocalCluster
from scanning import COMMAND, EXAMPLES, ROOT_OF_A, Folder

TUNES = (EXAMPLES / "tunes.madx").read_text() + "if (qx == 2.15) { sxfread; }"
GRID = ["--scan", "qx=2.1:2.4:0.05", "--scan", "qy=2.15,2.2", "--collect", "table(summ,dxmax)"]
ROOTS = ["--scan", "a=1:12:1", "--output", "out.tfs"]
KILL_THE_WORKER = "kill -9 $PPID"


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@contextmanager
def dask_cluster(workers):
    nowhere_else = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={**nowhere_else, "allowed_failures": 1},
        silence_logs=50,
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def scheduler():
    with dask_cluster(2) as cluster:
        yield ["--scheduler", cluster.scheduler_address]


def test_serial_local_and_dask_tables_are_identical_though_a_worker_is_killed(folder, scheduler):
    mark = folder / "killed"
    folder.deck(f'{TUNES} if (qx == 2.25) {{ system, "! mkdir {mark} || {KILL_THE_WORKER}"; }}')
    mark.mkdir()
    folder.scan(
        grid={"qx": [2.1, 2.15, 2.2, 2.25, 2.3, 2.35, 2.4], "qy": [2.15, 2.2]},
        collect="table(summ,dxmax)",
        output="out.tfs",
    )
    assert list(folder.table()["STATUS"]) == ["FMIN"] * 2 + ["ERROR"] * 2 + ["FMIN"] * 10
    for workers in ([], ["--jobs", "2"], scheduler):
        mark.rmdir()
        done = folder.madmatch(*GRID, *workers)
        assert (done.returncode, mark.exists()) == (0, True)
        assert done.stdout == (folder / "out.tfs").read_text()
        assert done.stderr.count("has no 'sxfread'") == 1
        assert "\x1b" not in done.stderr


def test_starts_are_identical_wherever_they_run(folder, scheduler):
    folder.deck(ROOT_OF_A.replace("lower=0", "lower=-9")).scan(starts=8, seed=5, output="out.tfs")
    for workers in (["--jobs", "all"], scheduler):
        done = folder.madmatch("--starts", "8", "--seed", "5", *workers)
        assert done.stdout == (folder / "out.tfs").read_text()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_point_that_always_kills_its_worker_is_a_row(folder, request, on_cluster):
    folder.deck(f'{ROOT_OF_A} if (a == 3) {{ system, "{KILL_THE_WORKER}"; }}')
    workers = request.getfixturevalue("scheduler") if on_cluster else ["--jobs", "2"]
    done = folder.madmatch(*ROOTS, *workers)
    assert (done.returncode, "1 of 12 runs failed" in done.stderr) == (0, True)
    assert (
        list(folder.table()["ERROR"])
        == ["", "", "the worker process died during this run"] + [""] * 9
    )


def open_once_read(pipe, process):
    """A plain open would wait for ever if the scan ended before it came to the pipe."""
    while True:
        with suppress(OSError):
            return open(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK), "w")
        with suppress(subprocess.TimeoutExpired):
            pytest.fail(f"the scan ended with status {process.wait(0.05)}")


@contextmanager
def held_at_point_8(folder, *options):
    """A scan in which that point waits at a pipe, as long as there is one."""
    pipe = folder / "pipe"
    os.mkfifo(pipe)
    folder.deck(f'{ROOT_OF_A} if (a == 8) {{ system, "test ! -p {pipe} || cat {pipe}"; }}')
    with subprocess.Popen(
        [*COMMAND, *ROOTS, *options],
        cwd=folder.path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            with open_once_read(pipe, process):
                pipe.unlink()
                yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -9)],
)
def test_resume_after_ctrl_c_or_a_kill(folder, send, number, status):
    with held_at_point_8(folder) as process:
        send(process.pid, number)
        errors = process.communicate(timeout=120)[1]  # which ends only when the workers have too
    assert (process.returncode, "Traceback" in errors) == (status, False)
    assert ("add --resume" in errors) == (number == signal.SIGINT)
    assert not (folder / "out.tfs").exists()
    journal = folder / "out.tfs.runs/journal.jsonl"
    saved = journal.read_text()
    assert saved.count('"row"') >= 5
    assert folder.madmatch(*ROOTS, "--resume", "--jobs", "2").returncode == 0
    assert journal.read_text().startswith(saved)
    assert journal.read_text().count('"row"') == 12
    assert list(folder.table()["X"] ** 2) == pytest.approx(range(1, 13))


def test_two_scans_cannot_share_an_output(folder):
    with held_at_point_8(folder):
        done = folder.madmatch(*ROOTS, "--resume")
    assert (done.returncode, "another scan is running" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("points", "options", "status"), [("1,3", [], 0), ("1,3", ["--strict"], 1), ("3,4", [], 1)]
)
def test_exit_status(folder, points, options, status):
    folder.deck("if (a > 2) { sxfread; }")
    assert folder.madmatch("--scan", f"a={points}", *options).returncode == status


def test_points_from_a_file_a_deck_from_standard_input_and_a_plot(folder):
    (folder / "points.csv").write_text("a\n4\n9\n")
    options = ["-", "--scan", "points.csv", "--output", "out.tfs", "--plot", "out.svg"]
    done = subprocess.run(
        [*COMMAND[:-1], *options], input=ROOT_OF_A, cwd=folder.path, capture_output=True, text=True
    )
    assert (done.stdout.splitlines()[0], done.stderr) == ("2 runs: 2 FMIN", "")
    assert list(folder.table()["X"]) == pytest.approx([2, 3])
    assert "<svg" in (folder / "out.svg").read_text()


def test_a_terminal_gets_a_progress_bar(folder):
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": "1"}
    folder.deck(ROOT_OF_A)
    shown = pexpect.run(
        " ".join([*COMMAND, *ROOTS]), cwd=str(folder.path), env=environment, timeout=120
    ).decode()
    assert "0/12 runs, -:--:-- left" in shown
    assert "12/12 runs, 0:00:00 left" in shown


@pytest.mark.parametrize("columns", [40, 70])
def test_the_progress_bar_leaves_room_for_the_echo_of_ctrl_c(folder, columns):
    environment = os.environ | {"TERM": "xterm", "COLUMNS": str(columns)}
    folder.deck(ROOT_OF_A + "if (a == 1) { sxfread; }")
    shown = pexpect.run(
        " ".join([*COMMAND, *ROOTS]), cwd=str(folder.path), env=environment, timeout=120
    ).decode()
    lines = re.sub(r"\x1b\[[\d;?]*\w", "", shown).splitlines()
    assert max(len(f"{line}^C") for line in lines if "/12 runs" in line) < columns


def test_a_scheduler_that_is_not_there(folder):
    with socket.socket() as closed:  # bound, so nobody else has the port, but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        impatient = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
        done = folder.deck(ROOT_OF_A).madmatch(*ROOTS, "--scheduler", address, env=impatient)
    assert done.returncode == 1
    assert done.stderr.startswith(f"madmatch: error: cannot reach a Dask scheduler at '{address}'")


def test_a_scan_waits_for_workers_until_the_scheduler_goes_away(folder):
    with dask_cluster(0) as cluster:
        command = [*COMMAND, *ROOTS, "--scheduler", cluster.scheduler_address]
        process = subprocess.Popen(
            command, cwd=folder.deck(ROOT_OF_A).path, stderr=subprocess.PIPE, text=True
        )
        note = process.stderr.readline()
    try:
        errors = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert "the cluster has no workers" in note
    assert (process.returncode, "Traceback" in errors) == (1, False)
    assert "--resume goes on from there" in errors


def test_without_dask_only_a_scheduler_is_refused(folder):
    (folder / "dask.py").write_text("raise ImportError")  # python -m looks here first
    done = folder.deck(ROOT_OF_A).madmatch(*ROOTS, "--scheduler", "tcp://127.0.0.1:0")
    assert (done.returncode, "pip install '.[cluster]'" in done.stderr) == (1, True)
    assert folder.madmatch(*ROOTS, "--jobs", "2").returncode == 0
