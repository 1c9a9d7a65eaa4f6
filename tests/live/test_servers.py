"""The whole command against real servers. What counts is what the server was told."""

import json
import math
import signal
import subprocess
import sys
import time

import pytest
import tomli_w
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.sync import ThreadLoop
from cryptography.x509.oid import ExtendedKeyUsageOID
from pytest import approx

import autotune
from tests.live.rigs import START, options
from tests.live.servers import GAIN, G, Modbus, OpcUa
from tests.oracle import judge

SAFE, PASSWORD = 25.0, "correct horse"
both = pytest.mark.parametrize("protocol", [OpcUa, Modbus])


def problem(server, device=(), **keys):
    """A busy computer may stall, which only the test of a late sample is to notice."""
    table = options(0.02, 12, 60, safe_output=SAFE, max_lateness=10) | keys
    return {"time_unit": "s", "device": server.device | {"timeout": 5} | dict(device), "experiment": table}


class Command:
    def __init__(self, folder, data, *flags):
        (folder / "loop.toml").write_text(tomli_w.dumps(data))
        words = [sys.executable, "-m", "autotune.cli", "experiment", "loop.toml", "--json", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen(words, cwd=folder, text=True, **pipes)

    def until(self, condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.process.communicate()
            time.sleep(0.005)
        return self

    def finished(self):
        try:
            out, self.errors = self.process.communicate(timeout=120)
        finally:
            self.process.kill()
        self.code, self.json = self.process.returncode, json.loads(out or "null")
        return self


def under_way(folder, server, device=(), **keys):
    """The command, just after its first move."""
    command = Command(folder, problem(server, device, **keys), "--write", "--out", "test.csv")
    return command.until(lambda: server.loop.output != START)


def assert_ended(command, cause, left="read_back"):
    found = command.finished().json
    assert command.code == 1, command.errors
    assert (found["experiment"]["ended"], found["experiment"]["left"]) == (cause, left), command.errors
    assert "controller" not in found and found["experiment"]["reason"] in command.errors


@both
def test_from_a_live_loop_to_settings(protocol, tmp_path):
    with protocol() as server:
        command = under_way(tmp_path, server).finished()
    found, (*moves, last) = command.json, server.loop.writes
    assert (command.code, found["status"], found["experiment"]["ended"]) == (0, "feasible", "done")
    assert last == SAFE and max(abs(u - START) for u in moves) <= 10
    assert server.loop.beats == list(range(len(server.loop.beats))) and len(server.loop.beats) > 100
    verdict = judge({"plant": {"G": G}}, found["controller"], ["Ms"])
    assert verdict.stable and verdict.metrics["Ms"] < 1.8
    assert autotune.fit(tmp_path / "test.csv").elements[0][0].gain == approx(GAIN, rel=0.1)
    assert autotune.load_trial("run-1", db=tmp_path / "autotune.db").feasible


@both
def test_the_plan_only_reads_and_a_bad_start_moves_nothing(protocol, tmp_path):
    with protocol() as server:
        plan = autotune.experiment(problem(server) | {"plant": {"G": G}}).to_dict()
        assert plan["signals"]["output"] == START and 0.01 < plan["signals"]["noise"] < 0.06
        assert 0.5 < plan["plan"]["expected"]["duration"] < 30
        wrong = "ns=2;s=nothing" if protocol is OpcUa else {"register": 90, "type": "int16"}
        fixed = "ns=2;s=mode" if protocol is OpcUa else {"register": 9, "type": "int16", "table": "input"}
        for device, keys, message in (
            ({"measurement": wrong}, {}, "measurement: .*(no variable|illegal address)"),
            ({"output": fixed, "mode": None}, {}, "output: .*cannot be written"),
            ({}, {"measurement_min": 75}, "outside its trips"),
            ({}, {"output_max": 30}, "the output is 40, outside 0 to 30"),
            ({"mode": server.device["mode"] | {"value": 1}}, {}, "the mode is 0"),
            ({"output": server.device["measurement"]}, {}, "the same tag"),
        ):
            with pytest.raises(autotune.InputError, match=message):
                autotune.experiment(problem(server, device, **keys), write=True, out=tmp_path / "test.csv")
        server.loop.refusing = True
        with pytest.raises(autotune.InputError, match="a write was refused"):
            autotune.experiment(problem(server), write=True)
        server.stop()
        with pytest.raises(autotune.InputError, match="cannot be reached"):
            autotune.experiment(problem(server))
    assert server.loop.writes == server.loop.beats == list(tmp_path.iterdir()) == []


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("cause", "key", "value"),
    [
        ("trip", "shown", 90.0),
        ("bad_measurement", "shown", math.nan),
        ("frozen", "shown", 70.0),
        ("late", "stall", 3),
    ],
)
def test_a_fault_leaves_the_safe_output(protocol, cause, key, value, tmp_path):
    with protocol() as server:
        command = under_way(tmp_path, server, max_lateness=2 if cause == "late" else 10)
        setattr(server.loop, key, value)
        assert_ended(command, cause)
    assert server.loop.writes[-1] == SAFE


@pytest.mark.slow
@both
@pytest.mark.parametrize(("cause", "name"), [("interrupted", "SIGINT"), ("terminated", "SIGTERM")])
def test_a_signal_leaves_the_safe_output(protocol, cause, name, tmp_path):
    with protocol() as server:
        (command := under_way(tmp_path, server)).process.send_signal(getattr(signal, name))
        assert_ended(command, cause)
    assert server.loop.writes[-1] == SAFE


@pytest.mark.slow
@both
@pytest.mark.parametrize("cause", ["mode_changed", "output_moved"])
def test_a_loop_that_is_taken_is_left_alone(protocol, cause, tmp_path):
    with protocol() as server:
        command = under_way(tmp_path, server)
        server.loop.move(47.0) if cause == "output_moved" else setattr(server.loop, "mode", 1)
        assert_ended(command, cause, "taken")
    assert server.loop.writes == [START, 42.5]


@pytest.mark.slow
@both
@pytest.mark.parametrize("then", ["back", "taken", "gone"])
def test_a_lost_connection(protocol, then, tmp_path):
    with protocol() as server:
        command = under_way(tmp_path, server, {"timeout": 1 if then == "gone" else 3})
        server.stop()
        server.loop.mode = int(then == "taken")
        if then != "gone":
            time.sleep(1)
            server.start()
        assert_ended(
            command, "connection_lost", {"back": "read_back", "taken": "taken", "gone": "failed"}[then]
        )
    assert server.loop.writes[-1] == (SAFE if then == "back" else 42.5)
    assert ("SET IT BY HAND NOW" in command.errors) == (then == "gone")


@pytest.mark.slow
@both
def test_a_server_that_falls_silent(protocol, tmp_path):
    with protocol() as server:
        command = under_way(tmp_path, server, {"timeout": 2})
        server.loop.stall = 4
        assert_ended(command, "connection_lost")
    assert server.loop.writes[-1] == SAFE


@pytest.mark.slow
@both
def test_writes_that_are_refused(protocol, tmp_path):
    with protocol() as server:
        command = under_way(tmp_path, server, {"timeout": 1})
        server.loop.refusing = True
        assert_ended(command, "write_failed", "failed")
    assert server.loop.writes[-1] == 42.5 and "DANGER" in command.json["warnings"][0]


@pytest.mark.slow
def test_a_killed_test_leaves_a_record(tmp_path):
    with Modbus() as server:
        command = under_way(tmp_path, server).until(lambda: len(server.loop.writes) > 4)
        command.process.kill()
        command.finished()
    assert autotune.fit(tmp_path / "test.csv").elements[0][0].gain == approx(GAIN, rel=0.1)


def test_an_opc_ua_write_has_the_type_of_its_node():
    with OpcUa(kind="Int16") as server:
        test = autotune.experiment(problem(server, max_duration=1.5, step=9.7), write=True)
        with pytest.raises(autotune.InputError, match="holds String"):
            autotune.experiment(problem(server, {"measurement": "ns=2;s=label"}))
        with pytest.raises(autotune.InputError, match="steps of 1"):
            autotune.experiment(problem(server, step=2))
    *moves, last = server.loop.writes
    assert test.run.left == "read_back" and last == SAFE and len(moves) > 1
    assert all(type(u) is int and abs(u - START) <= 9.7 for u in moves)


class Users:
    def __init__(self):
        self.seen = []

    def get_user(self, server, username=None, password=None, certificate=None):
        self.seen.append(password)
        return User(UserRole.User) if (username, password) == ("tuner", PASSWORD) else None


def certificate(folder, name):
    files, uses = (folder / f"{name}.der", folder / f"{name}.pem"), ExtendedKeyUsageOID
    with ThreadLoop() as thread:
        uses = [uses.CLIENT_AUTH, uses.SERVER_AUTH]
        thread.post(setup_self_signed_certificate(files[1], files[0], f"urn:{name}", "localhost", uses, {}))
    return files


@pytest.mark.slow
def test_a_password_goes_only_encrypted_to_a_known_server_and_is_kept_nowhere(tmp_path, monkeypatch):
    files, users = {name: certificate(tmp_path, name) for name in ("server", "client")}, Users()
    keys = {"user": "tuner", "certificate": "client.der", "private_key": "client.pem"}
    known = keys | {"server_certificate": "server.der"}
    monkeypatch.setenv("AUTOTUNE_PASSWORD", PASSWORD)
    monkeypatch.chdir(tmp_path)
    with OpcUa(users=users, files=files["server"]) as plain:
        for device in ({"user": "tuner"}, keys, known):
            with pytest.raises(autotune.InputError):
                autotune.experiment(problem(plain, device | {"timeout": 1}))
    policy = ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt
    with OpcUa(users=users, files=files["server"], policy=policy) as server:
        with pytest.raises(autotune.InputError):
            autotune.experiment(problem(server, keys | {"server_certificate": "client.der", "timeout": 1}))
        assert PASSWORD not in users.seen
        command = under_way(tmp_path, server, known).finished()
        monkeypatch.setenv("AUTOTUNE_PASSWORD", "another horse")
        refused = Command(tmp_path, problem(server, known)).finished()
    assert command.code == 0 and server.loop.writes[-1] == SAFE
    assert refused.code == 2 and "BadUserAccessDenied" in refused.errors
    kept = [path.read_bytes().decode("latin-1") for path in tmp_path.iterdir()]
    assert not any("horse" in text for text in (*kept, command.errors, refused.errors, str(command.json)))
