import asyncio
from contextlib import suppress

from fusion.live import loop


def test_a_stop_ends_a_job_that_has_lost_its_cancellation(monkeypatch):
    monkeypatch.setattr(loop, "CANCEL_AGAIN", 0.01)
    said = []

    async def connection():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(180)
        await asyncio.sleep(180)
        said.append("went on")

    async def farewell():
        said.append("farewell")

    async def main():
        stop = asyncio.Event()
        asyncio.get_running_loop().call_later(0.01, stop.set)
        await loop.until_stopped(stop, [connection()], farewell)

    asyncio.run(main())
    assert said == ["farewell"]
