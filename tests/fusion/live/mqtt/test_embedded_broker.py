"""The embedded broker, against packets written out from the MQTT specifications."""

import asyncio
import time

import aiomqtt
import pytest

from fusion.live.mqtt import broker_link
from fusion.live.mqtt.broker import embedded_broker
from fusion.live.mqtt.connection import Address, connect

ACCEPTED, PING, PONG, DISCONNECT = b"\x20\x02\x00\x00", b"\xc0\x00", b"\xd0\x00", b"\xe0\x00"
LIMIT = 120  # seconds, only there to end a test that has failed


async def device(url, keepalive=0, clean=True):
    """A client `n` whose will is `dead` on `w`."""
    reader, writer = await asyncio.open_connection("127.0.0.1", Address.parse(url).port)
    body = b"\0\4MQTT\4" + bytes([4 + 2 * clean, 0, keepalive]) + b"\0\1n\0\1w\0\4dead"
    writer.write(bytes([0x10, len(body)]) + body)
    assert await reader.readexactly(4) in (ACCEPTED, b"\x20\x02\x01\x00")
    return reader, writer


async def heard_so_far(watcher):
    """All that the broker sends before a marker."""
    await watcher.publish("w", b"end")
    heard = []
    while (payload := (await anext(watcher.messages)).payload) != b"end":
        heard.append(payload)
    return heard


async def test_a_silent_client_is_dropped_after_one_and_a_half_keepalives():
    async with embedded_broker() as url, connect(Address.parse(url)) as watcher:
        await watcher.subscribe("w")
        reader, writer = await device(url, keepalive=1)
        await asyncio.sleep(0.5)
        last = time.monotonic()
        writer.write(PING)
        rest = asyncio.create_task(reader.read())
        for _ in range(20):  # on the broker's event loop, so a stall holds up both alike
            await asyncio.wait([rest], timeout=0.25)
        assert rest.done() and rest.result() == PONG
        assert time.monotonic() - last >= 1.5
        assert (await asyncio.wait_for(anext(watcher.messages), LIMIT)).payload == b"dead"
        assert await heard_so_far(watcher) == []
        writer.close()


@pytest.mark.parametrize("clean", [True, False])
async def test_a_takeover_ends_the_old_connection_and_its_will_at_once(clean):
    async with embedded_broker() as url, connect(Address.parse(url)) as watcher:
        await watcher.subscribe("w")
        old, old_writer = await device(url, clean=clean)
        new, writer = await device(url, clean=clean)
        assert await asyncio.wait_for(old.read(), LIMIT) == b""
        assert await heard_so_far(watcher) == [b"dead"]
        old_writer.close()
        writer.write(PING)
        assert await new.readexactly(2) == PONG
        writer.write(DISCONNECT)
        writer.write_eof()
        assert await asyncio.wait_for(new.read(), LIMIT) == b""
        writer.close()
        _, writer = await device(url)  # it is accepted only after any will of the last
        assert await heard_so_far(watcher) == []
        writer.close()


async def test_an_mqtt_5_client_is_told_that_its_version_is_not_spoken():
    async with embedded_broker() as url:
        reader, writer = await asyncio.open_connection("127.0.0.1", Address.parse(url).port)
        writer.write(b"\x10\x0e\0\4MQTT\5\2\0\x3c\0\0\1n")
        assert await asyncio.wait_for(reader.read(), LIMIT) == b"\x20\x02\x00\x01"
        writer.close()


async def test_it_stops_whatever_its_clients_are_doing(monkeypatch):
    monkeypatch.setattr(broker_link, "CONNECT_WITHIN", 2 * LIMIT)  # the mute one stays

    async def flood(writer):
        while not writer.is_closing():
            writer.write(b"\x30\x04\0\1tx" * 5)
            await asyncio.sleep(0.002)

    async with asyncio.timeout(LIMIT), embedded_broker() as url:
        mute = await asyncio.open_connection("127.0.0.1", Address.parse(url).port)
        taken_over, publisher = await device(url), await device(url)
        task = asyncio.create_task(flood(publisher[1]))
        async with connect(Address.parse(url)) as watcher:
            await watcher.subscribe("t")
            for _ in range(100):
                await anext(watcher.messages)
    assert await mute[0].read() == b""
    await asyncio.wait_for(task, LIMIT)
    for _, writer in (mute, taken_over, publisher):
        writer.close()


async def test_the_members_of_a_shared_subscription_take_turns():
    async with embedded_broker() as url:
        port = Address.parse(url).port
        async with aiomqtt.Client("127.0.0.1", port) as a, aiomqtt.Client("127.0.0.1", port) as b:
            for each in (a, b):
                await each.subscribe("$share/g/plant/+")
            for number in range(4):
                await a.publish("plant/x", number)
            heard = [(await anext(each.messages)).payload for each in (a, a, b, b)]
    assert heard == [b"0", b"2", b"1", b"3"]
