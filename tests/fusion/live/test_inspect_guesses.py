"""What `fusion inspect` makes of traffic that could be read in more than one way."""

import json
import struct
import time
import tomllib

import numpy as np
import pytest
from helpers import call
from payload_kinds import births, sparkplug
from plant import client, end_inspection, repeating
from scipy.signal import lfilter

from fusion.errors import InputError
from fusion.live.feeds.payloads.arrays import TYPES
from fusion.live.feeds.payloads.guess import layout
from fusion.live.inspect.capture import Capture
from fusion.live.inspect.command import report
from fusion.live.mqtt.connection import Address

START = 1_800_000_000


@pytest.fixture
def inspect(capsys):
    def run(messages, count=50, nodes=("n1", "n2", "n3"), retained=()):
        """`messages` takes a node, a count and noise, and gives payloads by topic."""
        capture, chance = Capture(), np.random.default_rng(0)
        for topic, payload in retained:
            capture.add(topic, payload, True, START)
        for k in range(count):
            for node in nodes:
                found = messages(node, k, round(chance.standard_normal(), 3)).items()
                for at, (topic, body) in enumerate(found):
                    raw = body if isinstance(body, bytes) else json.dumps(body).encode()
                    capture.add(topic, raw, False, START + k / 10 + at / 1e4)
        report(capture, Address.parse("mqtt://127.0.0.1"), "#", 5, None)
        out, err = capsys.readouterr()
        return tomllib.loads(out) | {"shown": err}

    return run


@pytest.mark.parametrize(
    "other",
    [
        lambda k: {"n": k % 16},
        lambda k: {"UptimeSec": 7},
        lambda k: {"litres": 0.3 * k + 0.01 * (k % 3)},
        lambda k: {"ENERGY": {"Total": 7.9, "Today": 0.2}},
        lambda k: {"msg_count": 5 + k // 40},
    ],
)
def test_a_counter_is_never_the_signal(inspect, other):
    assert inspect(lambda n, k, x: {f"p/{n}": other(k) | {"v": 0}})["feed"]["value"] == "v"
    with pytest.raises(InputError, match="no signal"):
        inspect(lambda n, k, x: {f"p/{n}": other(k)})


def test_nor_is_a_topic_that_counts(inspect):
    found = inspect(lambda n, k, x: {f"{n}/uptime": 7, f"{n}/n": k} | {f"{n}/v": x}, count=30)
    assert found["feed"]["topic"] == "{node}/v"
    found = inspect(lambda n, k, x: {"esp/left": x, "esp/right": -x, "esp/uptime": k}, nodes="a")
    assert (found["feed"]["topic"], found["feed"]["nodes"]) == ("esp/{node}", ["left", "right"])
    with pytest.raises(InputError, match="no signal"):
        inspect(lambda n, k, x: {f"p/{n}": [{"n": "count", "v": 7}]})


@pytest.mark.parametrize(
    ("message", "state"),
    [
        (lambda x: x, b"on"),
        (lambda x: x, b"1"),
        (lambda x: {"power": x, "state": "ON"}, b'{"occupancy": true, "battery": 100}'),
    ],
)
def test_a_state_topic_within_the_feeds_pattern(inspect, message, state):
    found = inspect(lambda n, k, x: {f"p/{n}": message(x)}, retained=[("p/motion", state)])
    assert (found["feed"]["topic"], found["state"]["topic"]) == ("p/{node}", "p/motion")
    assert "nodes: 'n1', 'n2', 'n3'\n" in found["shown"]


@pytest.mark.parametrize("count", [1, 30])
def test_tasmotas_two_relays_are_channels(inspect, count):
    energy = {"Total": 7.9, "Period": [0, 0], "Power": [8.15, 0], "Voltage": 230}
    feed = inspect(lambda n, k, x: {f"tele/{n}/SENSOR": {"ENERGY": energy}}, count)["feed"]
    assert (feed["value"], feed["channels"]) == ("ENERGY.Power", 2)


def test_axes_are_listed_as_published_even_if_they_outnumber_the_nodes(inspect):
    feed = inspect(lambda n, k, x: {f"imu/{n}/{a}Acc": x for a in "ZXY"}, nodes="ab")["feed"]
    assert feed == {
        "topic": "imu/{node}/{channel}",
        "rate": 10,
        "channels": ["ZAcc", "XAcc", "YAcc"],
    }


def test_one_line_of_text(inspect):
    feed = inspect(lambda n, k, x: {f"p/{n}": f"{x},{-x},9.8".encode()})["feed"]
    assert feed == {"topic": "p/{node}", "rate": 10, "format": "text", "channels": 3}
    feed = inspect(lambda n, k, x: {"p": f"{n} {k} {100 * k} {x}".encode()})["feed"]
    assert (feed["name"], feed["time"], feed["value"], feed["rate"]) == ("0", "2", ["3"], 10)


@pytest.mark.parametrize(
    ("payload", "shown"),
    [
        (lambda k, x: b"\xa1\x61x\xfb" + struct.pack(">d", x), "a1 61 78 fb"),  # CBOR
        (lambda k, x: struct.pack("<Ihh", k, round(99 * x), round(-99 * x)), "31 00 00 00"),
        (lambda k, x: np.random.default_rng(k).bytes(256), "256 bytes"),
        (lambda k, x: f"<x>{x}</x>".encode(), "'<x>"),
    ],
)
def test_unknown_formats_are_shown_by_their_first_bytes(inspect, payload, shown):
    with pytest.raises(InputError, match=f"unknown format.*{shown}"):
        inspect(lambda n, k, x: {f"p/{n}": payload(k, x)})


@pytest.mark.parametrize("kind", TYPES)
def test_raw_layouts_are_found(kind):
    chance = np.random.default_rng(3)
    sound = lfilter([1], [1, -0.9], chance.standard_normal(1920))[:, None]
    scale = {"int16": 1, "int32": 256, "float32": 1e-4}[kind[:-2]]
    for values in (
        200 * sound,
        200 * sound + chance.normal(0, 20, (1920, 2)),
        chance.normal([300, -200, 16384], 40, (1920, 3)),
        chance.normal(chance.uniform(-2000, 2000, 8), 50, (1920, 8)),
    ):
        blocks = np.split((values.round() * scale).astype(TYPES[kind]), 30)
        found = layout.of_bytes([block.tobytes() for block in blocks])
        assert (found["binary"], found.get("channels", 1)) == (kind, values.shape[1])


def test_it_asks_sparkplug_nodes_for_their_births(mosquitto, monkeypatch):
    asked, answered, chance = [], [], np.random.default_rng(0)
    end_inspection(monkeypatch, 240, once="DBIRTH/e7")

    def publish(_):
        now = round(1000 * time.time())
        for topic in asked[len(answered) :]:
            answered.append(topic)
            for birth in births(now):
                if birth[0].split("/")[3] == topic.split("/")[3]:
                    edge.publish(*birth)
        for message in sparkplug([now], chance.normal(981, 1, (8, 1, 1))):
            edge.publish(*message)

    with (
        client(mosquitto, "spBv1.0/+/NCMD/+", lambda message: asked.append(message.topic)) as edge,
        repeating(publish, 0.05),
    ):
        result = call("fusion", "inspect", f"mqtt://127.0.0.1:{mosquitto}", "--seconds", 180)
    tables = tomllib.loads(result.stdout)
    assert tables["feed"]["value"] == "Inputs/Vibration"
    assert sorted(asked) == [f"spBv1.0/hall/NCMD/e{k}" for k in range(8)]
