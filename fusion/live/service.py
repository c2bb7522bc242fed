"""`fusion serve`: the hub on an event loop, with its broker, dashboard, selections and files."""

import asyncio
import hashlib
import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from fusion.center.planning.request import Request
from fusion.errors import InputError
from fusion.live import overview
from fusion.live.config import Config
from fusion.live.dashboard.server import dashboard
from fusion.live.dashboard.view import View
from fusion.live.hub import Hub
from fusion.live.loop import idle_seconds, until_stopped
from fusion.live.monitor import Monitor
from fusion.live.mqtt.client import Publish, ReconnectingClient
from fusion.live.mqtt.connection import made_up_id
from fusion.live.selection_process import SelectionFailed, SelectionProcess
from fusion.live.sole_center import SecondCenter, SoleCenter
from fusion.protocol.blocks import compact_codes
from fusion.protocol.messages import Label
from fusion.results.folder import RunFolder, refuse_used, write_atomically

DASHBOARD_PORT = 8470
TICK = 0.1  # seconds
REMIND_EVERY = 10.0

log = logging.getLogger("wakeset")


def steady_clock() -> Callable[[], float]:
    """Unix time as it was at the start, carried on by a clock that never steps."""
    origin = time.time() - time.monotonic()
    return lambda: origin + time.monotonic()


class Service:
    def __init__(self, config: Config, path: Path, out: Path | None) -> None:
        self._config, self._path, self._now = config, path, steady_clock()
        self._save = None
        if config.save != "":
            self._save = path.parent / config.save if config.save else path.with_suffix(".state")
            if config.save and not os.access(self._save.parent, os.W_OK):
                raise InputError(f"cannot write to {self._save.parent}: change save in the config")
        if out:
            refuse_used(out)
            out.parent.mkdir(parents=True, exist_ok=True)
        if config.fusion.states:  # these compile, which must not hold up the first blocks
            import_module("fusion.detection.states.stage")
        if config.fusion.bitrate:
            compact_codes()
        self._hub = Hub(config, Monitor(self._now(), out), self._save, self._now())
        self._requests: asyncio.Queue[Request] = asyncio.Queue()
        self._sole = SoleCenter(config.network)
        self._polling = self._save_failed = self._displaced = False
        self._work = 0.0  # seconds spent in the hub

    async def run(self, stop: asyncio.Event) -> None:
        config, hub = self._config, self._hub
        async with AsyncExitStack() as stack:
            if not (url := config.mqtt.url):
                from fusion.live.mqtt.broker import embedded_broker

                broker = embedded_broker(config.mqtt.port, config.mqtt.host)
                url = await stack.enter_async_context(broker)
            address = config.mqtt.address(url, self._path.parent)
            self._broker = str(address)
            # The same id after a crash makes the broker end the old session, will and all, first.
            name = f"{socket.gethostname()} {self._path.absolute()} {config.network}"
            usual_id = made_up_id(hashlib.sha256(name.encode()).hexdigest())
            commands = config.command.topic if config.command else hub.wire.to_nodes[0]
            self._client = ReconnectingClient(
                replace(address, client_id=address.client_id or usual_id),
                hub.topics,
                self._receive,
                lambda: self._client.publish(self._sole.claim(), *hub.connected(self._now())),
                lambda: hub.drop("outbox full"),
                will=hub.presence(False),
                before_connect=self._sole.ask,
                optional=self._sole.topics,
                echoed=[self._sole.topic, f"{hub.wire.root}output", commands],
            )
            self._selections = SelectionProcess(config.fusion)
            stack.callback(self._selections.close)
            log.info("dashboard at %s", await self._open_dashboard(stack))
            stack.callback(self._finish)
            jobs = self._client.run(), self._tick(), self._select(), self._keep()
            try:
                await until_stopped(stop, jobs, self._farewell)
            except SecondCenter:
                self._displaced = True
                raise

    # The dashboard's controls.

    def view(self) -> View:
        return overview.view(self._hub, self._broker, self._client.connected, self._now())

    def set_budget(self, budget: float) -> None:
        self._hub.set_budget(budget, self._now())

    def set_state(self, state: Label | None) -> None:
        self._hub.set_state(state, self._now())

    async def _open_dashboard(self, stack: AsyncExitStack) -> str:
        host, port = self._config.dashboard.host, self._config.dashboard.port
        if port is None:  # a second center on this machine takes any free port
            with suppress(OSError):
                return await stack.enter_async_context(dashboard(self, host, DASHBOARD_PORT))
        try:
            return await stack.enter_async_context(dashboard(self, host, port or 0))
        except OSError as error:
            raise InputError(
                f"the dashboard cannot listen on {host}:{port} ({error.strerror}): "
                "if no center with this config runs already, change [dashboard] in the config"
            ) from None

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic in self._sole.topics:
            self._client.publish(*self._sole.answer(payload, retained))
            return
        self._hub.receive(topic, payload, retained, now := self._now())
        self._work += self._now() - now
        if self._hub.dirty and not self._polling:
            # Blocks come in volleys, and one poll serves a whole volley.
            self._polling = True
            asyncio.get_running_loop().call_later(0.001, self._poll)

    def _poll(self) -> None:
        self._polling = False
        if self._client.connected:  # else every node would seem to have gone silent
            for event in self._hub.poll(now := self._now()):
                if isinstance(event, Publish):
                    self._client.publish(event)
                else:
                    self._requests.put_nowait(event)
            self._work += self._now() - now
        else:
            self._hub.offline(self._now())

    async def _tick(self) -> None:
        hub, said, said_at = self._hub, "", self._now() - REMIND_EVERY + 3
        while True:
            hub.measure_load(idle_seconds(), self._work, self._now())
            self._poll()
            hub.monitor.pulse(now := self._now())
            if now > said_at + REMIND_EVERY:
                reason = overview.waiting_for(hub, self._client.connected, now)
                if reason not in ("", said):
                    log.info("waiting for %s%s", reason, self._about_silence())
                said, said_at = reason, now
            due = hub.center.deadline - now if hub.center and self._client.connected else TICK
            await asyncio.sleep(min(max(due, 0.002), TICK))

    def _about_silence(self) -> str:
        heard = self._hub.monitor.history.messages["data"]
        if heard or not (self._client.connected and self._config.mqtt.url):
            return ""
        return "; if the nodes do publish, check that the broker's ACL lets this user read them"

    async def _select(self) -> None:
        while True:
            request = await self._requests.get()
            try:
                self._hub.decide(request, await self._selections.solve(request))
            except SelectionFailed as error:
                log.warning("the selection's process %s; starting another", error)
                self._hub.selection_failed(request)
            self._poll()

    async def _keep(self) -> None:
        """Save what was learned, and the summary."""
        hub = self._hub
        while True:
            await asyncio.sleep(TICK)
            if hub.is_worth_saving(self._now()):
                await asyncio.to_thread(self._store, hub.dump())
                hub.monitor.write(lambda f: f.summary(overview.summary(hub, self._now(), False)))

    def _store(self, learned: bytes | None) -> None:
        # The file may be that of another center with this config.
        if learned and self._save and self._sole.has_served and not self._displaced:
            try:
                write_atomically(self._save, learned, durable=True)
            except OSError as error:
                if not self._save_failed:
                    log.error("cannot save to %s (%s): set save", self._save, error.strerror)
                self._save_failed = True

    async def _farewell(self) -> None:
        self._sole.leaving = True
        self._client.publish(*self._hub.farewell())
        await self._client.drain()

    def _finish(self) -> None:
        hub = self._hub
        self._store(hub.dump())
        if not hub.center or (self._displaced and not self._sole.has_served):
            return
        hub.finish()
        figures = overview.summary(hub, self._now(), True)
        for line in overview.closing_lines(figures):
            log.info("%s", line)

        def close(folder: RunFolder) -> None:
            folder.close()
            folder.summary(figures)
            write_atomically(folder.path / "report.html", overview.report(hub, figures))
            log.info("report: %s", folder.path / "report.html")

        hub.monitor.write(close)
