"""Runs that span hosts: over loopback, and between network namespaces."""

import contextlib
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq

import packloop
from packloop.orchestration.processes.keys import Keys
from support import (
    alive,
    assert_same_results,
    cli,
    descendants,
    ended,
    fused,
    scenario_file,
    stand_ins,
    started,
    stepping,
    tool,
    wait_for,
)

APART = {"planner.host": "server", "plant.host": "lab", "record.host": "lab", "record.messages": True}


@pytest.fixture
def address():
    packloop.make_keys("keys", ["lab", "server"])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def launcher(name, address):
    return started("run", name, "--keys", "keys/main", "--listen", address, "--out", "out")


def node(name, host, address, *more, **options):
    return started("node", name, "--host", host, "--connect", address, "--keys", f"keys/{host}", *more, **options)


@contextlib.contextmanager
def second_host():
    """Another network namespace behind a veth pair. Yields the prefix that runs a command in it."""
    with subprocess.Popen(
        ["unshare", "-n", "sh", "-c", "echo && exec cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        there = [tool("nsenter"), "-t", str(holder.pid), "-n"]
        subprocess.run(
            ["ip", "link", "add", "near", "type", "veth", "peer", "far", "netns", str(holder.pid)], check=True
        )
        for prefix, device, number in (([], "near", 1), (there, "far", 2)):
            script = f"addr add 192.0.2.{number}/24 dev {device}\nlink set {device} up\nlink set lo up\n"
            subprocess.run([*prefix, "ip", "-batch", "-"], input=script, text=True, check=True)
        yield there


@pytest.mark.isolated
def test_a_run_across_namespaces_equals_the_one_host_run(address):
    name, near = scenario_file(APART), "192.0.2.1"
    with (
        second_host() as there,
        launcher(name, near) as main,
        node(name, "lab", near, "--listen", "192.0.2.2", prefix=there) as lab,
        node(name, "server", near, "--listen", near) as server,
    ):
        assert "Complete" in ended(main, 0) and "complete" in ended(lab, 0) + ended(server, 0)
    assert_same_results("out", fused(APART))
    assert "is ready" in Path("out/logs/plant.log").read_text() and packloop.replay("out", "planner").steps == 11
    longer = {"duration_s": 13, "placement": "fused"}
    assert_same_results(packloop.resume("out", longer, report=False), fused(APART | longer))


@pytest.mark.slow
def test_a_loop_on_another_host_leaves_its_record_in_the_launchers_folder(address):
    there = {f"loops.far.{key}.host": "lab" for key in ("plant", "record")}
    loops = {"loops": {"near": {}, "far": {"pack": {"cells": 5}}}, "planner.method": "equal", "record.messages": True}
    name = scenario_file(loops | there)
    with launcher(name, address) as main, node(name, "lab", address) as lab:
        assert "far: Limits" in ended(main, 0) and "complete" in ended(lab, 0)
    assert_same_results("out/loops/far", fused({"planner.method": "equal", "pack.cells": 5}))
    assert "is ready" in Path("out/loops/far/logs/plant.log").read_text()
    assert packloop.replay("out", "far.plant").difference is None


@pytest.mark.isolated
@pytest.mark.parametrize("cut", ["cable", "one connection"])
def test_a_cut_link_ends_the_run_on_both_sides_and_is_named(address, cut):
    name = scenario_file(stand_ins() | {"plant.host": "lab", "duration_s": 1e7, "freeze_timeout_s": 3})
    with (
        second_host() as there,
        launcher(name, "192.0.2.1") as main,
        node(name, "lab", "192.0.2.1", prefix=there) as lab,
    ):
        pids = stepping(past_s=5)
        if cut == "cable":
            subprocess.run(["ip", "link", "set", "near", "down"], check=True)
        else:
            port = psutil.Process(pids["demand"]).net_connections("tcp")[0].laddr.port
            for way in ("sport", "dport"):
                subprocess.run(["ip", "rule", "add", "ipproto", "tcp", way, str(port), "blackhole"], check=True)
        output = ended(main, 1)
        assert ("'lab'" if cut == "cable" else "the link demand.load -> plant.load") in output and "broke" in output
        assert "broke" in ended(lab, 1)
    assert not alive(pids.values()) and len(packloop.open_run("out").pack) > 0


def test_a_refused_node_is_told_why_and_the_right_one_still_joins(address):
    name = scenario_file(stand_ins() | {"plant.host": "lab"})
    packloop.make_keys("other", ["lab"])
    shutil.copytree("other/lab", "stranger")
    shutil.copy("keys/main/own.key", "stranger/allowed/main.key")

    def refusal(keys, changes=None):
        status, reason = packloop.join(name, "lab", address, keys, overrides=changes)
        return status == "failed" and reason

    with launcher(name, address) as main:
        assert "its key is not allowed there" in refusal("stranger")
        assert "not the one in allowed/main.key" in refusal("other/lab")
        assert "its key is not that of the host 'lab'" in refusal("keys/server")
        assert "its scenario differs" in refusal("keys/lab", {"seed": 1})
        with zmq.Context() as context, context.socket(zmq.DEALER) as newer:
            Keys.load(Path("keys/lab")).call(newer, "main")
            newer.connect(f"tcp://{address}")
            newer.send(msgpack.packb({"type": "hello", "protocol": 2}))
            assert "it speaks protocol 2" in msgpack.unpackb(newer.recv())["reason"]
        assert packloop.join(name, "lab", address, "keys/lab")[0] == "complete"
        assert "refused a node" in ended(main, 0)


def test_every_tcp_socket_is_on_loopback_and_speaks_curve(address):
    name = scenario_file(stand_ins() | {"plant.host": "lab", "duration_s": 1e7, "transport": "tcp"})
    with launcher(name, address) as main, node(name, "lab", address) as lab:
        stepping()
        family = [psutil.Process(pid) for each in (main, lab) for pid in (each.pid, *descendants(each.pid))]
        listening = [
            each.laddr for process in family for each in process.net_connections("tcp") if each.status == "LISTEN"
        ]
        assert len(listening) == 1 + 5 + 11 and {each.ip for each in listening} == {"127.0.0.1"}
        for each in listening:
            with socket.create_connection(each) as probe:
                probe.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x01")
                assert probe.recv(17, socket.MSG_WAITALL)[12:] == b"CURVE"
        stepping(past_s=packloop.open_run("out").summary["simulated_s"] + 300)  # and such a visit does no harm
        main.send_signal(signal.SIGINT)
        ended(main, 130), ended(lab, 130)


def test_a_real_time_run_spans_hosts(address):
    name = scenario_file(stand_ins() | {"plant.host": "lab", "mode": "realtime", "duration_s": 2})
    with launcher(name, address) as main, node(name, "lab", address) as lab:
        assert "Deadlines" in ended(main, 0) and "complete" in ended(lab, 0)
    assert packloop.open_run("out").summary["components"]["plant"]["lateness"]["deadlines"] == 21


def test_a_killed_node_ends_the_run(address):
    name = scenario_file(stand_ins() | {"planner.host": "server", "duration_s": 1e7})
    with launcher(name, address) as main, node(name, "server", address) as server:
        pids = stepping()
        server.kill()
        assert "server" in ended(main, 1)
        wait_for(lambda: not alive(pids.values()))


def test_nobody_waits_for_ever(address):
    name = scenario_file({"planner.host": "server"})
    assert "packloop keys keys server" in cli("run", name, status=2)
    with pytest.raises(packloop.RunError, match=r"did not join within 0\.2 s: server"):
        packloop.run(name, keys="keys/main", listen=address, join_timeout_s=0.2)
    assert "no launcher answered" in packloop.join(name, "server", address, "keys/server", join_timeout_s=0.2)[1]
    assert "never overwritten" in cli("keys", "keys", "lab", status=2)
    assert Path("keys/lab/own.key_secret").stat().st_mode & 0o077 == 0
