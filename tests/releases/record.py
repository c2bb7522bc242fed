"""Write a release's stored files, with that release installed. See README.md."""

import base64
import json
import shutil
import struct
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import netsim

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from conftest import Mosquitto
from releases import bench, simulated

ENCODINGS = {"a": "node.bits=32", "b": "node.bits=12", "c": "encoding=json", "d": "node.bits=32"}


@contextmanager
def scratch(release):
    with tempfile.TemporaryDirectory() as name:
        broker = Mosquitto(Path(name))
        try:
            yield bench.copy(release, Path(name)), broker
        finally:
            broker.kill()


def folders(release):
    written = {}
    for name in ("run", *bench.STUDIES):
        if release not in bench.having(name):
            continue
        bench.repeat(release, name, "--out", name)
        written[name] = sorted(path.name for path in (release / name).iterdir())
        for path in (release / name).iterdir():
            if path.suffix in (".html", ".svg"):  # large, and never read again
                path.unlink()
    summary = release / "run" / "summary.json"
    summary.write_text(summary.read_text().replace(f"{release}/", ""))
    answer = bench.repeat(release, "select", "--save-filters", "filters.npz")
    return {"files": written, "select": json.loads(answer)}


def scenarios(release, shared):
    figures = {}
    for path in sorted(release.glob("scenarios/*.toml")):
        scenario = bench.shortened(path)
        if "data/" in path.read_text():
            bench.find_recordings(scenario, shared)
        summary = netsim.simulate(scenario).summary
        keys = "nodes", "seconds", "snr_basis", "snr_db", "output_share"
        figures[path.stem] = {key: summary.get(key) for key in keys}
        if path.stem in bench.read(release / "release.toml").get("summaries", ()):
            figures[path.stem] = {key: summary[key] for key in summary if key != "scenario"}
    return figures


def states(release):
    def learned(client):
        return min(len(bench.output(client, state)) for state in ("target", "noise")) > 150

    with scratch(release) as (folder, broker):
        with bench.serving(folder, "works", broker, None, "--out", "served") as client:
            line = "play", "scenarios/machine.toml", "--broker", f"mqtt://127.0.0.1:{broker.port}"
            files = json.dumps([str(folder / "scenarios" / "machine.csv")] * 6)
            longer = "--set", f"recording.files={files}", "--set", "duration=48"
            with bench.started(folder, "netsim", *line, *longer):
                bench.until(lambda: learned(client) and client.of("selection"))
            bench.until(lambda: not client.of("status")[-1]["online"])
        shutil.copy(folder / "configs" / "works-learned.state", release / "configs")
        served, last = bench.read(folder / "served" / "summary.json"), dict(client.heard)
    if (release / "configs" / "plant.toml").exists():
        with scratch(release) as (folder, broker):
            with bench.serving(folder, "plant", broker, None) as devices:
                bench.stream(devices, release, "plant", lambda _: learned(devices))
            shutil.copy(folder / "configs" / "plant.state", release / "configs")
    wills = [(t, p) for t, p in client.heard if t.endswith("status") and b'"online":false' in p]
    presence = "wakeset/works/center"
    claims = {t: p for t, p in client.heard if t.startswith(presence) and b'"id":"' in p}
    return sorted(served), [wills[-1], *claims.items(), (presence, last[presence])]


def feeds(release):
    """The first selection on each simulated feed, or the saved state and what follows a restart."""
    saved, figures = bench.read(release / "release.toml").get("saved", {}), {}
    for name in simulated.feeds(release):
        served = simulated.Served(release, name)
        figures[name] = {"selection": served.first_selection()}
        if name in saved:
            served.run(simulated.START + saved[name] - served.now)
            (release / "configs" / f"{name}.state").write_bytes(served.hub.dump())
            served = simulated.restarted(release, name)
            served.run(simulated.AFTER_RESTART)
            y, index = served.output()
            figures[name] |= {"index": int(index[0]), "y": y[:100].round(2).tolist()}
            figures[name] |= {"found": served.of("found")}
    return figures


def filters(release):
    answers = {}
    with tempfile.TemporaryDirectory() as name:
        for each in bench.read(release / "release.toml").get("filters", ()):
            simulated.write_recording(release, Path(name))
            arguments = simulated.select_arguments(release, each, release / "filters" / each)
            answers[each] = json.loads(bench.run(name, "fusion", *arguments))
    return answers


def end_of(payload):
    """The index after a block's last sample."""
    if payload.startswith(b"{"):
        block = json.loads(payload)
        return block["index"] + len(block["samples"]) - block["history"]
    return sum(struct.unpack_from("<QH", payload, 8))


def wire(release, farewells):
    """A run over a lossy link, with each node in its own encoding, and the join of two files."""
    timed = {}
    for node, encoding in ENCODINGS.items():
        with scratch(release) as (folder, broker):
            broker.start()
            with closing(bench.Client(broker.port)) as client:
                changes = encoding, "duration=10", "link.loss=0.05", "fusion.wait=2"
                options = [word for change in changes for word in ("--set", change)]
                bench.repeat(folder, "run", "--broker", f"mqtt://127.0.0.1:{broker.port}", *options)
        for topic, payload in client.heard:
            kind = topic.rpartition("/")[2]
            if topic.endswith(f"/{node}/data"):
                timed[topic, end_of(payload)] = end_of(payload) / bench.RATE - 6, topic, payload
            elif kind == "state" and node == "a":
                index = json.loads(payload)["index"]
                # An index means something only once a block has shown the nodes' clock.
                timed[topic, index] = index / bench.RATE - 6 or 0.21, topic, payload
            elif f"/{node}/" in topic or (node == "a" and "/node/" not in topic):
                timed.setdefault((topic, payload.count(b"null")), (0, topic, payload))
    kept = sorted(m for m in timed.values() if m[0] > 0 or not m[1].endswith(("data", "state")))
    with (release / "messages.jsonl").open("w") as file:
        for at, topic, payload in [*kept, *((5, *message) for message in farewells)]:
            line = {"at": round(at, 3), "topic": topic}
            if payload.startswith(b"{"):
                line["text"] = payload.decode()
            else:
                line["base64"] = base64.b64encode(payload).decode()
            print(json.dumps(line), file=file)


if __name__ == "__main__":
    release, shared = (Path(argument).resolve() for argument in sys.argv[1:])
    print("recording", Path(netsim.__file__).parent.parent)
    recorded = folders(release) | {"scenarios": scenarios(release, shared)}
    recorded |= {"feeds": feeds(release), "filters": filters(release)}
    recorded["served"], farewells = states(release)
    wire(release, farewells)
    (release / "recorded.json").write_text(json.dumps(recorded, indent=1) + "\n")
