"""The `fusion` command. Heavy modules load inside the subcommands, so `--help` is quick."""

from fusion import console

app = console.application("The fusion center of wakeset: choose sensors, filter their stream.")


def main() -> None:
    console.launch(app)
