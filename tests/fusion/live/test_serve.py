"""`fusion serve` as a process against Mosquitto, in real time."""

import asyncio
import json
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from itertools import dropwhile

import pytest
import trustme
from browser import chromium, complaints
from helpers import ROOT, command, measured_db, program, refused, rows
from plant import FEED, NAMES, PLANTED, Plant, Served, client, until
from playwright.async_api import expect


def config(port, fusion="budget = 2\nsurvey = 4", rest=FEED):
    return f'[mqtt]\nurl = "mqtt://127.0.0.1:{port}"\n[fusion]\n{fusion}\n{rest}'


def test_eight_devices_through_junk_a_broker_restart_and_a_crash(tmp_path, broker):
    broker.start()
    with ExitStack() as stack:
        center = stack.enter_context(Served(tmp_path, config(broker.port)))
        plant = Plant(stack, broker.port)
        until(lambda: plant.streaming == PLANTED)
        print(f"chosen after {time.time() - plant.began:.1f} s")
        chosen = time.time()
        until((tmp_path / "center.state").exists)
        assert plant.snr_db(chosen, 200) > 12  # 16 dB at best; m2 alone has 0.5 dB
        with client(broker.port, "wakeset/+/selection", (retained := []).append):
            assert set(json.loads(until(lambda: retained)[0].payload)["sensors"]) == PLANTED

        broker.kill()
        time.sleep(1)
        plant.awake["m0"] = True  # it has had a power cut too
        broker.start()
        restarted = time.time()
        back = until(lambda: [t for t, o in plant.outputs if o["index"] / 50 > restarted])[0]
        print(f"output back after {back - restarted:.1f} s")
        until(lambda: plant.streaming == PLANTED)
        assert center.log.count("dropped: malformed") == 1 and "ghost" not in center.get("/metrics")

        center.process.kill()
        center.process.wait()
        again = stack.enter_context(
            Served(tmp_path, config(broker.port), "--out", tmp_path / "run")
        )
        resumed = time.time()
        since = until(lambda: [o["index"] for _, o in plant.outputs if o["index"] / 50 > resumed])
        assert plant.snr_db((since[0] + 64) / 50, 300) > 12  # the high-pass settles for 64 samples
        assert plant.streaming == PLANTED and "chose" not in again.log

        assert again.stop() == 0
        until(lambda: plant.streaming == set(NAMES))
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert set(summary["sensors"]) == PLANTED and summary["losses"]["malformed"] > 10
    assert measured_db(rows(tmp_path / "run" / "output.csv")) == pytest.approx(summary["snr_db"])
    assert "Who was awake when" in (tmp_path / "run" / "report.html").read_text()


def test_our_own_nodes_sleep_and_wake_by_themselves_when_the_center_dies(
    tmp_path, free_port, mosquitto
):
    awake = {}

    def watch(message):
        if message.payload:
            awake[message.topic.split("/")[3]] = json.loads(message.payload)["awake"]

    quick = ["--set", "field.switch_every=0.5", "--set", "fusion.block=0.25"]
    scenario, url = ROOT / "scenarios" / "live-demo.toml", f"mqtt://127.0.0.1:{mosquitto}"
    settings = config(mosquitto, "budget = 4\nlags = 2\nsurvey = 1\noverhead = 0\nwait = 2", "")
    with (
        client(mosquitto, "wakeset/default/node/+/status", watch),
        subprocess.Popen(program("netsim", "play", scenario, "--broker", url, *quick)) as nodes,
    ):
        try:
            with Served(tmp_path, settings) as center:
                until(lambda: len(awake) == 12 and sum(awake.values()) == 4)
                until(lambda: (json.loads(center.get("/api/view"))["snr_db"] or 0) > 10)
                until((tmp_path / "center.state").exists)
            until(lambda: sum(awake.values()) == 12)
            with Served(tmp_path, settings) as center:
                until(lambda: sum(awake.values()) == 4)
                assert "going on with" in center.log and "chose" not in center.log
        finally:
            nodes.terminate()
    assert nodes.returncode == 0


@pytest.fixture
def guarded(broker, tmp_path):
    """Ports that want a password, TLS, a client certificate or WebSockets."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    for name in ("server", "client"):
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    (tmp_path / "secret").write_text("hunter2\n")
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "me", "hunter2"], check=True)
    tls = [
        f"cafile {tmp_path}/ca.pem",
        f"certfile {tmp_path}/server.pem",
        f"keyfile {tmp_path}/server.key",
    ]
    anyone, sockets = "allow_anonymous true", ["protocol websockets", "socket_domain ipv4"]
    ports = {
        "password": broker.listen(f"password_file {users}"),
        "tls": broker.listen(anyone, *tls),
        "mutual": broker.listen(anyone, *tls, "require_certificate true"),
        "ws": broker.listen(anyone, *sockets),
        "wss": broker.listen(anyone, *sockets, *tls),
    }
    broker.start()
    return lambda text: text.format(**ports).replace("@", "127.0.0.1:") + "\n[fusion]\nbudget = 2\n"


@pytest.mark.long(quick=3)
@pytest.mark.parametrize(
    "table",
    [
        'url = "mqtt://@{password}"\nusername = "me"\npassword_file = "secret"',
        'url = "mqtt://@{password}"\nusername = "me"\npassword_env = "MINE"',
        'url = "mqtts://@{mutual}"\nca = "ca.pem"\ncertificate = "client.pem"\nkey = "client.key"',
        'url = "ws://@{ws}"',
        'url = "wss://@{wss}"\nca = "ca.pem"',
    ],
    ids=["password file", "password variable", "tls", "ws", "wss"],
)
def test_every_way_in_carries_data_and_shows_no_password(tmp_path, broker, guarded, table):
    settings, environment = guarded(f"[mqtt]\n{table}") + FEED, os.environ | {"MINE": "hunter2"}
    with Served(tmp_path, settings, "--out", tmp_path / "run", env=environment) as center:
        with ExitStack() as stack:
            Plant(stack, broker.port)
            until(lambda: len(json.loads(center.get("/api/view"))["nodes"]) == 8)
        shown = center.get("/api/view") + center.get("/metrics")
        assert center.stop() == 0
    shown += center.log + "".join(path.read_text() for path in (tmp_path / "run").iterdir())
    assert "hunter2" not in shown


@pytest.mark.long(quick=3)
@pytest.mark.parametrize(
    ("table", "phrase"),
    [
        ('url = "mqtt://@{password}"\nusername = "me"\npassword_file = "ca.pem"', "password"),
        ('url = "mqtts://@{tls}"', "not trusted"),
        ('url = "mqtts://@{tls}"\nca = "other.pem"', "not trusted"),
        ('url = "mqtts://@{mutual}"\nca = "ca.pem"', "certificate"),
        ('url = "mqtts://@{tls}"\nca = "secret"', "PEM"),
        ('url = "mqtt://@{password}"\npassword = "hunter2"', "password_file"),
    ],
    ids=range(6),
)
def test_a_wrong_password_or_certificate_is_one_clear_error(tmp_path, guarded, table, phrase):
    (tmp_path / "center.toml").write_text(guarded(f"[dashboard]\nport = 0\n[mqtt]\n{table}"))
    result = command("fusion", "serve", tmp_path / "center.toml")
    refused(result, phrase)
    assert "hunter2" not in result.stderr


async def test_the_dashboard_steers_a_real_center(tmp_path, mosquitto):
    feed = FEED.replace("plant/state", "nobody/publishes/here")
    settings = config(mosquitto, "budget = 2\nsurvey = 0.5\noverhead = 9", feed)
    with ExitStack() as stack:
        center = stack.enter_context(Served(tmp_path, settings))
        Plant(stack, mosquitto)
        async with chromium() as page:
            found = complaints(page, center.url)
            await page.goto(center.url)
            feeding = page.locator('#nodes li[data-key="feeding"]')
            await expect(page.locator("#waiting-for")).to_contain_text("no state is set")
            await page.click("#state-target")
            await expect(page.locator("#waiting-for")).not_to_contain_text("no state is set")
            await expect(page.locator("#waiting-for")).to_contain_text("more of the noise")
            await expect(page.locator("#waiting-for")).not_to_contain_text("more of the target")
            await page.click("#state-noise")
            await expect(feeding).to_have_count(2)
            await page.fill("#budget", "3")
            await page.click("#budget-set")
            await expect(page.locator("#budget-now")).to_have_text("3")
            async with asyncio.timeout(180):
                while await feeding.count() != 3:  # the larger set may need both states again
                    for state in ("target", "noise"):
                        await page.click(f"#state-{state}")
                        await asyncio.sleep(1)
            await expect(page.locator("#dropped")).to_contain_text("malformed")
            assert found == []


def test_the_example_node_streams_and_obeys(tmp_path, mosquitto):
    seen = []
    with ExitStack() as stack:
        watcher = stack.enter_context(client(mosquitto, "wakeset/default/node/+/+", seen.append))
        center = stack.enter_context(
            Served(tmp_path, config(mosquitto, "budget = 1\nsurvey = 0.5\noverhead = 0", ""))
        )
        for name in "ab":
            line = [sys.executable, ROOT / "firmware/desktop.py", name, "127.0.0.1", str(mosquitto)]
            stack.callback(stack.enter_context(subprocess.Popen(line)).kill)

        def one_sleeps():
            for state in ("target", "noise"):
                watcher.publish("wakeset/default/state", json.dumps({"v": 1, "state": state}))
                time.sleep(0.6)
            states = sorted(node["state"] for node in json.loads(center.get("/api/view"))["nodes"])
            return states == ["asleep", "feeding"]

        until(one_sleeps)

        def senders():
            """Of the blocks that came after the sleeper's own word that it sleeps."""
            later = dropwhile(lambda message: b'"awake":false' not in message.payload, seen[:])
            return Counter(message.topic for message in later if message.topic.endswith("data"))

        until(lambda: max(senders().values(), default=0) > 4)
        blocks = senders()
        assert blocks.total() - max(blocks.values()) <= 1  # one may have been under way
