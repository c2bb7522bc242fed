"""The `fusion` command. Heavy modules load inside the subcommands, so `--help` is quick."""

import os
from pathlib import Path
from typing import Annotated

import typer

from fusion import console

app = console.application("The fusion center of wakeset: choose sensors, filter their stream.")


@app.command()
def serve(
    file: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write a run folder: new or empty.")
    ] = None,
) -> None:
    """Run the center on a live MQTT feed, with a dashboard, until Ctrl-C."""
    from fusion.live.config import load
    from fusion.live.loop import run_live

    config = load(file)

    from fusion.live.service import Service

    run_live(lambda stop: Service(config, file, out).run(stop))


@app.command()
def inspect(
    url: Annotated[str, typer.Argument(help="The broker, such as mqtt://127.0.0.1:1883.")],
    seconds: Annotated[float, typer.Option(help="How long to listen.")] = 5,
    topic: Annotated[str, typer.Option(metavar="FILTER", help="Listen only to these.")] = "#",
    ca: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own CA, for TLS.")] = None,
) -> None:
    """Show a broker's topics, fields and rates, and print a config to start from.

    A password is taken from the environment variable WAKESET_PASSWORD.
    """
    from fusion.live.inspect import run

    run(url, seconds, topic, os.environ.get("WAKESET_PASSWORD"), ca)


def main() -> None:
    console.launch(app)
