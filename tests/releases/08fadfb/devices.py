"""Foreign devices, by the name of their config, and the signals that they measure.

Each device takes the stamps in ms `(samples,)` and the values `(sensors, samples)` of one
batch, and gives (topic, payload) pairs.
"""

import base64
import json
import struct
from datetime import UTC, datetime

import numpy as np

NODES = "abcd"
DEVICES = {}  # none runs in real time


def signals(count, episode, sensors=4, late=0):
    """Values (sensors, count) around 1000, and where the target is on.

    The first sensor hears the target under a noise that the second hears `late` samples later.
    RandomState draws the same numbers in every version of NumPy.
    """
    drawn = np.random.RandomState(0).standard_normal((count + late, sensors + 2)).T
    on, target, noise = np.arange(count) // episode % 2 == 0, drawn[0, late:], drawn[1]
    values = 1000 + 4 * drawn[2:, late:]
    values[0] += 40 * target * on + 120 * noise[late:]
    values[1] += 100 * noise[:count]
    return values.round().astype(int), on


def each_node(topic, encode):
    def device(stamps, values):
        for node, own in zip(NODES, values.tolist(), strict=False):
            yield topic.format(node), encode(stamps, own)

    return device


def stamped(stamps, own):
    return json.dumps({"ts": stamps[0], "x": own})


def text(stamps, own):
    return "\n".join(f"{t};{x},0;{t % 7},5" for t, x in zip(stamps, own, strict=True))


def packed(stamps, own):
    data = np.array([own, np.roll(own, 1) % 5], ">f4").T.tobytes()
    return json.dumps({"ts": stamps[0], "data": base64.b64encode(data).decode()})


def influx(stamps, values):
    lines = [
        f"acc,host={node} n=7i,x={x} {t}000000"
        for node, own in zip(NODES, values.tolist(), strict=False)
        for t, x in zip(stamps, own, strict=True)
    ]
    yield "telegraf", "\n".join([*lines, f"cpu,host=gateway x=0.5 {stamps[0]}000000"])


def gateway(stamps, values):
    devices = {
        node: [{"ts": t, "values": {"x": x}} for t, x in zip(stamps, own, strict=True)]
        for node, own in zip(NODES, values.tolist(), strict=False)
    }
    yield "v1/gateway/telemetry", json.dumps(devices)


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def sparkplug(stamps, own):
    """Protobuf: a stamp, and metrics of a name, a stamp, the type Double and a value."""
    metrics = (
        b"\x0a\x01x\x18" + varint(t) + b"\x20\x0a\x69" + struct.pack("<d", x)
        for t, x in zip(stamps, own, strict=True)
    )
    return b"\x08" + varint(stamps[-1]) + b"".join(b"\x12" + varint(len(m)) + m for m in metrics)


def eeg_board(stamps, values):
    rows = zip(stamps, values.T.tolist(), strict=True)
    chunk = [{"timestamp": 1000 * t, "data": row} for t, row in rows]
    yield "openbci:eeg", json.dumps({"chunk": chunk, "count": 7})


def accelerometer(stamps, values):
    for k, node in enumerate(NODES[:3]):
        for axis, row in zip("XYZ", (k, 3 + k, 6 + k), strict=True):
            yield f"imu/{node}/{axis}Acc", str(values[row, 0])


def tasmota(stamps, own):
    time = datetime.fromtimestamp(stamps[0] / 1000, UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return json.dumps({"Time": time, "ENERGY": {"Power": own[0]}})


def feed(device, states=("on", "off"), batch=10, episode=100, sensors=4, late=0):
    """`states` are the payloads for target and noise. The other numbers count samples."""
    return {
        "device": device,
        "states": states,
        "batch": batch,
        "signals": lambda count: signals(count, episode, sensors, late),
    }


SIMULATED = {
    "eeg-board": feed(eeg_board, ("move", "rest"), batch=25, episode=500, sensors=8),
    "esp32-accelerometer": feed(accelerometer, batch=1, sensors=9),
    "i2s-microphone": feed(
        each_node("audio/{}/raw", lambda _, own: np.array(own, "<i2").tobytes()),
        batch=128,
        episode=16384,
        sensors=3,
    ),
    "tasmota": feed(each_node("tele/{}/SENSOR", tasmota), ("ON", "OFF"), batch=1, episode=20),
    "zigbee2mqtt": feed(
        each_node("zigbee2mqtt/{}", lambda _, own: json.dumps({"power": own[0], "state": "ON"})),
        ('{"occupancy": true}', '{"occupancy": false}'),
        batch=1,
        episode=20,
    ),
    "text": feed(each_node("hall/{}", text)),
    "packed": feed(each_node("hall/{}", packed)),
    "influx": feed(influx),
    "gateway": feed(gateway),
    "sparkplug": feed(each_node("spBv1.0/hall/NDATA/{}", sparkplug)),
    **{
        f"{states}-{model}": feed(each_node("hall/{}", stamped), episode=episode, late=2)
        for states in ("told", "found")
        for model, episode in (("lags", 100), ("frames", 250))
    },
}
