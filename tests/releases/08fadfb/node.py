"""A wakeset node that streams noise: python node.py NAME [PORT]. Put your sensor in `measure`."""

import json
import random
import sys
import time
from typing import Any

import paho.mqtt.client as mqtt

NAME, PORT, RATE = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1883, 50
TOPIC, BOOT = f"wakeset/default/node/{NAME}/", random.getrandbits(32)
status = {"v": 1, "boot": BOOT, "rate": RATE, "awake": True, "version": 0}
shape = {"block": 25, "history": 0}


def measure() -> float:
    return random.gauss(0, 1)


def report(awake: bool) -> None:
    if awake != status["awake"] or "since" not in status:
        status.update(awake=awake, since=int(time.time() * RATE) + 1)
    client.publish(TOPIC + "status", json.dumps(status), retain=True)


def on_connect(*_: Any) -> None:
    client.subscribe([(TOPIC + "command", 0), ("wakeset/default/center", 1)])
    report(bool(status["awake"]))


def on_message(_: Any, __: Any, message: mqtt.MQTTMessage) -> None:
    if not message.payload:  # someone has cleared a retained message
        return
    order = json.loads(message.payload)
    if order.get("boot") == BOOT and order["version"] > status["version"]:
        status["version"] = order["version"]
        shape.update(block=order["block"], history=order["history"])
        report(order["awake"])
    else:
        report(bool(status["awake"] or order.get("wake")))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect, client.on_message = on_connect, on_message
client.will_set(TOPIC + "status", json.dumps({"v": 1, "boot": BOOT, "online": False}), retain=True)
client.connect("127.0.0.1", PORT)
client.loop_start()

index, samples, history = int(time.time() * RATE), [], 0
while True:
    index += 1
    time.sleep(max(index / RATE - time.time(), 0))
    if not status["awake"]:
        samples, history = [], 0
        continue
    samples.append(measure())
    if (index + 1) % shape["block"] == 0:
        first = index + 1 - len(samples) + history
        block = {"v": 1, "boot": BOOT, "index": first, "history": history, "samples": samples}
        client.publish(TOPIC + "data", json.dumps(block))
        history = min(shape["history"], len(samples))
        samples = samples[len(samples) - history :]
