"""A message's JSON as readings: which node, which stamps, which values."""

from typing import Any

from fusion.live.feed import causes, senml
from fusion.live.feed.causes import Drop
from fusion.live.feed.fields import find, need, number, shown, stamp
from fusion.live.feed.reading import Reading, check_count
from fusion.live.feed.table import FeedTable
from fusion.protocol.messages import Unreadable


def read(table: FeedTable, document: Any, node: str, drop: Drop) -> list[Reading]:
    """`node` is the name in the topic, if it has one. A bad record spoils only itself."""
    if table.senml:
        return senml.read(table.value, document, node)
    records = need(document, table.batch) if table.batch else document
    if type(records) is not list or (table.value and table.value[0].isdecimal() and _flat(records)):
        if table.where and not _wanted(table, records, document):
            return []
        return [_record(table, records, document, node)]
    check_count(len(records))
    readings: dict[str, Reading] = {}
    for record in records:
        if table.where and not _wanted(table, record, document):
            continue
        try:
            new = _record(table, record, document, node)
        except Unreadable as error:
            report(error, drop)
            continue
        if (reading := readings.setdefault(new.node, new)) is not new:
            reading.rows.extend(new.rows)
            reading.stamps.extend(new.stamps)
            check_count(len(reading.rows))
    return [_settled(table, reading, document) for reading in readings.values()]


def report(error: Unreadable, drop: Drop) -> None:
    drop(error.cause, str(error).removeprefix(error.cause).removeprefix(": "))


def _flat(records: list[Any]) -> bool:
    return not records or type(records[0]) is not list


def _settled(table: FeedTable, reading: Reading, document: Any) -> Reading:
    """Where only the message has a stamp, or only some samples have, the first one counts."""
    outer = table.time and table.batch and find(document, table.time) is not None
    if len(reading.stamps) < len(reading.rows) or (outer and len(set(reading.stamps)) == 1):
        del reading.stamps[1:]
    return reading


def _wanted(table: FeedTable, record: Any, document: Any) -> bool:
    return all(
        wanted in (find(record, path), find(document, path)) for path, wanted in table.where.items()
    )


def _either(record: Any, document: Any, path: str) -> Any:
    value = find(record, path)
    return need(document, path) if value is None else value


def _record(table: FeedTable, record: Any, document: Any, node: str) -> Reading:
    if table.name:
        name = _either(record, document, table.name)
        if type(name) not in (str, int):
            raise Unreadable(causes.BAD_NAME, shown(name))
        node = str(name)
    values = [need(record, path) for path in table.value] or [record]
    if type(values[0]) is list:
        check_count(count := len(values[0]))
        if any(type(column) is not list or len(column) != count for column in values):
            raise Unreadable(causes.MALFORMED, "the channels differ in length")
        rows = [list(map(number, row)) for row in zip(*values, strict=True)]
    else:
        rows = [list(map(number, values))]
    if not table.time:
        return Reading(node, [], rows)
    time = _either(record, document, table.time)
    if type(time) is not list:
        return Reading(node, [stamp(time)], rows)
    if len(time) != len(rows):
        raise Unreadable(causes.BAD_TIME, f"{len(time)} stamps for {len(rows)} samples")
    return Reading(node, list(map(stamp, time)), rows)
