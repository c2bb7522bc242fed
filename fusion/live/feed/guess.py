"""The `[feed]` and `[state]` tables that fit what was heard."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from statistics import mean, median, median_low
from typing import Any, NamedTuple

from fusion.live.feed import fields, payload, senml, topics
from fusion.live.feed.clock import UNITS
from fusion.live.feed.heard import Heard, Topic, fields_of, records_of
from fusion.live.feed.reading import Reading
from fusion.live.feed.table import FeedTable
from fusion.protocol.messages import Unreadable
from fusion.protocol.wire import valid_name

TIME = re.compile(r"t|ts|.*time|time.*|.*stamp|.*millis|micros|ms|epoch|date|last_seen|.*_at", re.I)
NAME = re.compile(r"(device|node|sensor|client)[-_]?(id|name)?|id|name|mac", re.I)
NO_SIGNAL = re.compile(r"seq.*|.*id|index|count.*|batt.*|rssi|linkquality|total.*", re.I)
STATES = (
    ("target", "noise"),
    ("on", "off"),
    ("true", "false"),
    ("open", "closed"),
    ("running", "stopped"),
    ("active", "idle"),
    ("1", "0"),
)
USUAL_RATE = 0.1  # for a device heard only once

Keys = dict[str, Any]


class Guess(NamedTuple):
    keys: Keys
    nodes: list[str]
    measured: bool  # whether the rate is


def feed(heard: Heard) -> Guess | None:
    """For the family of topics that brought the most numbers."""
    for pattern, family in _families(heard):
        with suppress(ValueError):
            if guess := _measured(_keys(pattern, family), family):
                return guess
    return None


def state(heard: Heard, feed_topic: str) -> Keys | None:
    """For a topic with a known pair of words; one seen to change is the likelier."""
    found = []
    in_feed = topics.matcher(feed_topic).fullmatch
    for topic in heard.topics.values():
        if in_feed(topic.name) or not _plain(topic.name):
            continue
        for path, values in _columns(topic.documents).items():
            words = {str(value).casefold() for value in values if type(value) in (str, int, bool)}
            for rank, (target, noise) in enumerate(STATES):
                if words and words <= {target, noise}:
                    keys = {"topic": topic.name, "value": path, "target": target, "noise": noise}
                    found.append(((len(words), "state" in topic.name, -rank), keys))
    best = max(found, key=lambda pair: pair[0], default=None)
    return {key: value for key, value in best[1].items() if value} if best else None


def _plain(name: str) -> bool:
    return name.isprintable() and topics.NODE not in name


def _families(heard: Heard) -> list[tuple[str, list[Topic]]]:
    """Topics that differ in one level and carry the same fields, the busiest first."""
    families = defaultdict(list)
    for topic in heard.topics.values():
        if topic.shape and _plain(topic.name):
            levels = topic.name.split("/")
            for at in range(len(levels)):
                pattern = "/".join([*levels[:at], topics.NODE, *levels[at + 1 :]])
                families[pattern, topic.shape.batch, topic.shape.paths[:2]].append(topic)

    def merit(pair: tuple[str, list[Topic]]) -> tuple[int, int, bool, bool]:
        pattern, family = pair
        name = family[0].name.split("/")[pattern.split("/").index(topics.NODE)]
        count = sum(
            len(records_of(document, topic.shape.batch if topic.shape else None))
            for topic in family
            for document in topic.documents[: topic.live]
        )
        return count, len(family), any(map(str.isdigit, name)), f"/{topics.NODE}/" in pattern

    return sorted(((key[0], family) for key, family in families.items()), key=merit, reverse=True)


def _columns(records: Iterable[Any]) -> dict[str, list[Any]]:
    """The values of each field that most records have."""
    columns, count = defaultdict(list), 0
    for record in records:
        count += 1
        for path, value in fields_of(record).items():
            columns[path].append(value)
    return {path: values for path, values in columns.items() if 2 * len(values) > count}


def _mostly(read: Callable[[Any], float], values: list[Any]) -> bool:
    good = 0
    for value in values[:50]:
        with suppress(Unreadable):
            first = value[0] if type(value) is list and value else value
            read(first)
            good += type(first) is not bool
    return 2 * good > len(values[:50])


def _named(kind: re.Pattern[str], paths: Iterable[str]) -> Iterator[str]:
    return (path for path in paths if kind.fullmatch(path.rpartition(".")[2]))


def _keys(pattern: str, family: list[Topic]) -> Keys:
    shape, documents = family[0].shape, family[0].documents[:200]
    assert shape
    keys: Keys = {"topic": pattern, "rate": USUAL_RATE}
    records = [record for document in documents for record in records_of(document, shape.batch)]
    del records[2000:]
    if type(documents[-1]) is list and {"bn", "n"} & {*shape.paths}:
        found = list(senml.records(documents[-1]))
        if len(family) == 1 and all(base for base, *_ in found):
            keys["topic"] = family[0].name
        names = sorted({name for _, name, *_ in found if name})
        return keys | {"senml": True} | ({"value": names[0]} if names else {})
    outer = _columns(documents) if shape.batch else {}
    if shape.batch:
        keys["batch"] = shape.batch
        kinds = Counter(kind for r in records if type(kind := fields.find(r, "name")) is str)
        if kinds and (len(family) > 1 or any(_named(NAME, outer))):
            kind = "accelerometer" if "accelerometer" in kinds else kinds.most_common(1)[0][0]
            keys["where"] = {"name": kind}
            records = [record for record in records if fields.find(record, "name") == kind]
    columns = _columns(records)
    if len(family) == 1 and (name := next(_named(NAME, outer | columns), None)):
        keys |= {"topic": family[0].name, "name": name}
    times = [
        p for p in _named(TIME, columns | outer) if _mostly(fields.stamp, (outer | columns)[p])
    ]
    numeric = [
        path
        for path, values in columns.items()
        if path not in (*times, keys.get("name")) and _mostly(fields.number, values)
    ]
    if not numeric:
        raise ValueError("no numbers")
    dull = {*_named(NO_SIGNAL, numeric)}
    value = max(numeric, key=lambda p: (p not in dull, len({*map(fields.shown, columns[p])}) > 1))
    axes = [value[:-1] + axis for axis in "xyz"]
    if value:
        keys["value"] = axes if value in axes and {*axes} <= {*numeric} else value
    return keys | ({"time": times[0]} if times else {})


def _measured(keys: Keys, family: list[Topic]) -> Guess | None:
    """Read the messages as the feed will, for the nodes and the rate."""
    table = FeedTable.model_validate(keys)
    matcher = topics.matcher(table.topic)
    nodes: dict[str, list[tuple[float, Reading]]] = defaultdict(list)
    for topic in family:
        match = matcher.fullmatch(topic.name)
        node = match[1] if match and match.lastindex else ""
        for now, raw, retained in topic.kept:
            with suppress(Unreadable):
                for reading in payload.read(table, fields.decode(raw), node, lambda *_: None):
                    if valid_name(reading.node) and not (retained and topic.live):
                        nodes[reading.node].append((now, reading))
    if not nodes:
        return None
    stamped = [rate for heard in nodes.values() if (rate := _stamped_rate(heard))]
    rates = stamped or [rate for heard in nodes.values() if (rate := _arrival_rate(heard))]
    if rates:
        rate = min(max(median_low(rates), 1e-4), 1e5)
        keys["rate"] = float(f"{rate:.3g}" if stamped else f"{rate:.2g}")
        if not stamped:
            keys.pop("time", None)
    return Guess(keys, sorted(nodes), bool(rates))


def _arrival_rate(heard: list[tuple[float, Reading]]) -> float | None:
    span = heard[-1][0] - heard[0][0]
    return sum(len(reading.rows) for _, reading in heard[1:]) / span if span > 0 else None


def _stamped_rate(heard: list[tuple[float, Reading]]) -> float | None:
    """None if the stamps are too coarse to tell samples apart, or count something else."""
    marks = [
        (stamp, len(reading.rows) // len(reading.stamps))
        for _, reading in heard
        for stamp in reading.stamps
    ]
    steps = [(after - before) / count for (before, count), (after, _) in pairwise(marks)]
    if not steps or (usual := median(steps)) <= 0:
        return None
    step = mean([step for step in steps if abs(step - usual) <= usual / 2] or [usual])
    arriving = _arrival_rate(heard)
    for unit in UNITS:
        is_date = abs(marks[-1][0] * unit - heard[-1][0]) < 86400
        if is_date or (arriving and 0.5 < step * unit * arriving < 2):
            return 1 / (step * unit)
    return None
