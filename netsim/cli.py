"""The `netsim` command. Heavy modules load inside the subcommands, so `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from fusion import console

app = console.application("Simulate a sensor network and its fusion center.")

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A TOML scenario file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as fusion.budget=4."),
]


@app.command()
def run(
    file: ScenarioFile,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder. [default: runs/NAME-TIME]"),
    ] = None,
    changes: Changes = None,
    broker: Annotated[
        str | None,
        typer.Option(metavar="URL|memory", help="[default: an embedded MQTT broker]"),
    ] = None,
) -> None:
    """Run a scenario, and write its output, summary and report."""
    from fusion.results.folder import unused_folder
    from fusion.tomlfile import assignments
    from netsim.scenario import load

    scenario = load(file, assignments(changes or ()))

    from netsim.report.words import closing_lines
    from netsim.runner import run_scenario

    out = out or unused_folder(file.stem)
    with console.progress_bar(file.stem) as progress:
        summary = run_scenario(
            scenario, out, title=file.stem, broker=broker, progress=progress, note=console.note
        )
    for line in closing_lines(summary):
        console.say(line)
    console.say(f"Report:   {out / 'report.html'}")


def main() -> None:
    console.launch(app)
