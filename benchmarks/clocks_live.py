"""Stamps as devices send them, through Mosquitto to `fusion serve`, all at once in real time.

python benchmarks/clocks_live.py
"""

import gc
import heapq
import json
import re
import socket
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import repeat, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import paho.mqtt.client as paho
from live import center, mosquitto, view
from measure import Targets

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from faulty_stamps import CASES, Case, Event, messages
from plant import PLANTED

SECONDS, SCORED_FROM = 60, 28
SLOW = "a quarter of the rate"
ALL = CASES | {SLOW: Case(rates=(12.5, 12.5))}


def config(number: int, case: Case) -> str:
    """Each case has its own network and topics on the one broker."""
    feed = case.feed.replace('"plant/', f'"{number}/plant/').replace('"cmnd/', f'"{number}/cmnd/')
    return f'network = "{number}"\n[fusion]\nbudget = 2\n{case.fusion}\n{feed}'


def play(
    broker: int, events: Iterable[tuple[Event, int]]
) -> tuple[dict[int, list[dict[str, Any]]], list[float]]:
    """Send each message when it is due to arrive, if its device was awake.

    Gives each case's outputs, and the seconds by which each message was sent too late.
    """
    outputs, asleep, sent, behind = defaultdict(list), set(), set(), []

    def hear(_: object, __: object, message: paho.MQTTMessage) -> None:
        first, second, third, *_ = message.topic.split("/")
        if first == "wakeset":
            outputs[int(second)].append(json.loads(message.payload))
        else:
            (asleep.add if message.payload == b"OFF" else asleep.discard)((int(first), third))

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = hear
    client.connect("127.0.0.1", broker)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe([("+/cmnd/#", 0), ("wakeset/+/output", 0)])
    for event, number in events:
        while (early := event.time - time.time()) > 0:
            client.loop(early)
        if not event.arrives and (number, event.node) not in asleep:
            sent.add((number, event.serial))
        elif event.arrives and (number, event.serial) in sent:
            client.publish(f"{number}/{event.topic}", event.payload)
            behind.append(-early)
            if len(behind) % 100 == 0:  # commands must be heard even when there is no time to spare
                client.loop(0)
    client.disconnect()
    return outputs, behind


def snr_db(outputs: list[dict[str, Any]], since: float) -> float:
    """0 unless most of the time has output."""
    on, off = (
        np.hstack(
            [[], *(o["y"][0] for o in outputs if o["index"] > 50 * since and o["state"] == s)]
        )
        for s in ("target", "noise")
    )
    enough = len(on) + len(off) > 40 * (SECONDS - SCORED_FROM)
    return 10 * np.log10(np.mean(on**2) / np.mean(off**2)) if enough else 0.0


def main() -> None:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack, Targets() as targets:
        broker, ports = stack.enter_context(mosquitto(Path(name))), []
        for number, case in enumerate(ALL.values()):
            (folder := Path(name) / str(number)).mkdir()
            served = center(folder, broker, config(number, case), settle=0)
            ports.append(stack.enter_context(served)[1])
        # A trial shows how long the messages take to make. Meanwhile the selection processes load.
        began = time.time()
        for case in ALL.values():
            messages(case, began, SECONDS)
        start = 2 * time.time() - began + 3
        each = [
            zip(messages(case, start, SECONDS, seed=number), repeat(number))
            for number, case in enumerate(ALL.values())
        ]
        gc.freeze()  # collecting among so many messages would stall the sender
        # All stop at once: a late device that outlasted the others would be chosen alone.
        events = takewhile(lambda pair: pair[0].time < start + SECONDS, heapq.merge(*each))
        outputs, behind = play(broker, events)
        print(f"sender behind its plan: median {np.median(behind):.4f} s, most {max(behind):.2f} s")
        for number, (case, port) in enumerate(zip(ALL, ports, strict=True)):
            seen = view(port)
            if case == SLOW:
                named = re.search(r"sends (\S+) samples", seen["waiting_for"])
                error = abs(float(named[1]) / 12.5 - 1) if named else 1
                targets.at_most(f"{case}: relative error of the rate that it names", error, 0.02)
                continue
            chosen = set(seen["decisions"][-1]["sensors"]) if seen["decisions"] else set()
            decibels = snr_db(outputs[number], start + SCORED_FROM)
            targets.at_least(f"{case}: planted sensors chosen", len(chosen & PLANTED), 2)
            targets.at_least(f"{case}: SNR in dB", decibels, 10)


if __name__ == "__main__":
    main()
