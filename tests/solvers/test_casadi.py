"""What IPOPT and CasADi would do behind our back."""

import json
import os
import signal
import threading

import pytest

import autotune
from autotune.solvers import ipopt
from tests.study.support import start


def test_an_options_file_in_the_working_folder_is_ignored(tmp_path):
    (tmp_path / "ipopt.opt").write_text("print_level 5\noutput_file notes.txt\nmax_iter 0\n")
    (tmp_path / "notes.txt").write_text("mine")
    printed, _ = start(
        "tune", "optimal_pi", "--solver", "casadi", "--json", "--no-log", cwd=tmp_path
    ).communicate()
    assert json.loads(printed)["solver"]["stop"] == "converged"
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs signals")
def test_ctrl_c_is_never_swallowed(monkeypatch):
    solve, timers = ipopt.Ipopt._solve, []

    def interrupted(*arguments):
        if timers[-1].ident is None:
            timers[-1].start()
        stop = solve(*arguments)
        timers[-1].join()
        return stop

    monkeypatch.setattr(ipopt.Ipopt, "_solve", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for milliseconds in range(0, 80, 2):
            timers.append(threading.Timer(milliseconds / 1000, os.kill, [os.getpid(), signal.SIGINT]))
            with pytest.raises(KeyboardInterrupt):
                autotune.tune("optimal_pi", {"solver.name": "casadi"})
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
