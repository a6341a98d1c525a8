"""The live page, in a real browser beside a real run."""

import http.client
import json
import re
import signal
import threading
from pathlib import Path

import psutil
import pytest
from browser import browsing, zoom
from playwright.sync_api import sync_playwright

import packloop
from packloop.orchestration.tools.watch.server import WatchServer
from support import OFFLINE, ended, fused, scenario_file, started, stepping, tool

MARKUP = '</script><img src=x onerror="document.title=1">'
NOISY = """
from packloop.protocols import Component

class Noisy(Component):
    def step(self, time_ns, inputs):
        if not time_ns:
            self.context.log.warning(%r)
        return {}
"""
RIGHT_EDGE = "document.getElementById('power').layout.xaxis.range[1]"


@pytest.fixture
def served():
    fused({"planner.method": "equal"}, out="out")
    with WatchServer(Path("out")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def ask(server, path="/state", method="GET", **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read().decode()


@pytest.mark.isolated
def test_the_page_follows_a_run_to_its_end_and_text_stays_text():
    Path("noisy.py").write_text(NOISY % MARKUP)
    changes = {"name": MARKUP, "mode": "realtime", "placement": "fused", "duration_s": 600, "planner.method": "equal"}
    name = scenario_file(
        changes | {"record.period_s": 0.2, "components.noisy": {"class": "noisy.py:Noisy", "period_s": 1}}
    )
    problems = []
    with started("run", name, "--out", "out", "--quiet") as run, sync_playwright() as playwright:
        stepping()
        with started("watch", "out") as watch:
            url = re.search(r"http://\S+", watch.stdout.readline())[0]
            listening = [
                each.laddr.ip for each in psutil.Process(watch.pid).net_connections() if each.status == "LISTEN"
            ]
            assert listening == ["127.0.0.1"] and psutil.Process(watch.pid).nice() == 19
            page = playwright.chromium.launch(executable_path=tool("chromium"), args=OFFLINE).new_page()
            page.set_default_timeout(120_000)
            page.on("pageerror", problems.append)
            page.on("console", lambda message: message.type == "error" and problems.append(message.text))
            page.on("request", lambda request: request.url.startswith((url, "data:")) or problems.append(request.url))
            page.goto(url)
            page.wait_for_selector("body[data-drawn='4']")
            assert [each.get_attribute("id") for each in page.query_selector_all(".figure")] == [
                *("power", "bus", "soc", "temperature")
            ]
            first_s = page.evaluate(RIGHT_EDGE)
            page.wait_for_function(f"() => {RIGHT_EDGE} > {first_s}")
            assert re.search(r"Under way: .* left\.\s+Now: power ", page.inner_text("#before"))
            assert page.text_content("h1") == page.title() == MARKUP and MARKUP in page.inner_text("#after")
            assert not page.query_selector_all("img")

            run.send_signal(signal.SIGINT)
            ended(run, 130)
            page.wait_for_selector("#verdict >> text=Interrupted")
            page.wait_for_function(f"() => {RIGHT_EDGE} >= {packloop.open_run('out').pack.time_s.max()}")
            assert not problems
            watch.send_signal(signal.SIGINT)
            assert not ended(watch, 0)
            page.wait_for_selector("#notice >> text=out of date")


def test_it_answers_only_to_its_own_name_and_serves_no_file(served):
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}
    assert ask(served, "/")[0] == ask(served, Host="localhost:9000")[0] == 200
    for host in ("lab.example", "localhost.example:80", ""):
        status, body = ask(served, Host=host)
        assert status == 403 and "small" not in body
    assert {ask(served, path)[0] for path in ("/summary.json", "/logs/plant.log", "/../out/scenario.yaml")} == {404}
    assert ask(served, method="POST")[0] == 501
    assert before == {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}


def test_it_moves_on_to_the_next_run_in_the_folder_and_shows_a_rigs_state(served):
    assert "Complete" in json.loads(ask(served)[1])["before"]
    Path("out/summary.json").rename("summary.json")
    assert "Waiting" in json.loads(ask(served)[1])["before"]
    run = fused({"name": "second", "duration_s": 4, "planner.method": "equal"}, out="out", overwrite=True)
    state = json.loads(ask(served)[1])
    assert state["title"] == "second" and state["drawing"]["figures"][0]["x"]["span"] == [0, 4]

    run.scenario["plant"]["rig"] = {"emulated": False}
    Path("out/scenario.yaml").write_text(json.dumps(run.scenario))
    run.summary["components"]["plant"]["status"] |= {"rig": "armed", "emulated": False, "trip": None}
    Path("out/summary.json").write_text(json.dumps(run.summary | {"status": "running"}))
    assert ">REAL RIG ARMED<" in json.loads(ask(served)[1])["before"]


def test_a_wrong_folder_or_a_taken_port_is_refused(served, monkeypatch):
    monkeypatch.setattr("packloop.orchestration.tools.watch.server._START_WITHIN_S", 0)
    with pytest.raises(packloop.InputError, match="Give the folder of a run"):
        WatchServer(Path("nowhere"))
    with pytest.raises(packloop.InputError, match="Choose another --port"):
        WatchServer(Path("out"), served.server_address[1])


@pytest.mark.isolated
def test_the_page_tells_of_a_stalled_server_and_of_another_run_on_its_port():
    for name, duration_s in (("first", 10), ("second", 4)):
        fused({"name": name, "duration_s": duration_s, "planner.method": "equal"}, out=name)
    with browsing() as page:
        with started("watch", "first") as watch:
            url = re.search(r"http://\S+:(\d+)/", watch.stdout.readline())
            page.goto(url[0])
            page.wait_for_selector("body[data-drawn='4']")
            page.wait_for_selector("#notice >> text=Up to date")
            zoom(page, "power", 2, 3)
            watch.send_signal(signal.SIGSTOP)
            page.wait_for_function("() => /out of date. Its data is \\d+ s old/.test(notice.textContent)")
            watch.send_signal(signal.SIGCONT)
            page.wait_for_selector("#notice >> text=Up to date")
        with started("watch", "second", "--port", url[1]):
            page.wait_for_function(
                "() => document.getElementById('power')?.layout?.xaxis.range[1] == 4 && document.title == 'second'"
            )
            page.wait_for_selector("#notice >> text=another run than before, when the page showed first")
            assert f"Folder: {Path('second').absolute()}" in page.inner_text("#before")
