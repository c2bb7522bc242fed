"""Uses the public names, arguments and flags that this release added: python program.py PORT.

It runs in a copy of its folder. PORT is a broker's TLS port, whose authority is configs/ca.pem.
"""

import contextlib
import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np

import fusion
import netsim


def call(line):
    """A command's standard output. It runs in this process, which saves loading scipy again."""
    sys.argv = line.split()
    (script,) = entry_points(group="console_scripts", name=sys.argv[0])
    with tempfile.TemporaryFile("w+") as out, contextlib.redirect_stdout(out):
        try:
            script.load()()
        except SystemExit as stop:
            assert not stop.code, line
        out.seek(0)
        return out.read()


def until(condition):
    end = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < end, "timed out"
        time.sleep(0.05)
    return result


def transformer():
    import mne

    X, y = np.random.default_rng(0).standard_normal((40, 6, 60)), np.arange(40) % 2
    X[y == 1] *= np.array([50, 20, 1, 4, 1, 3])[:, None]
    names = ["STI", "Fz", "C3", "Cz", "C4", "Pz"]
    info = mne.create_info(names, 100, ["stim"] + 5 * ["eeg"])
    info["bads"] = ["Fz"]
    epochs = mne.EpochsArray(X, info, verbose=False)

    selector = fusion.ChannelSelector(1, output="channels").fit(epochs, y)
    assert list(selector.feature_names_in_) == names and selector.n_features_in_ == 6
    assert list(selector.get_support()) == [name == "Cz" for name in names]
    assert list(selector.get_support(indices=True)) == [3]
    assert list(selector.get_feature_names_out()) == ["Cz"]
    assert np.array_equal(selector.transform(epochs.copy().pick(["Pz", "Cz"])), X[:, [3]])

    def chosen(given, budget, **options):
        return list(fusion.ChannelSelector(budget, **options).fit(given, y).channels_)

    assert chosen(epochs, 1, groups={"pair": ["C3", "Cz"]}) == [2, 3]
    assert chosen(epochs, 1, groups={"pair": ["C3", "Cz"]}, forbid=["pair"]) == [5]
    assert chosen(epochs, 2, require=["C4"], forbid=["Cz"]) == [4, 5]
    assert chosen(X, 1, groups=[2, 3, 1], forbid=[0]) == [2, 3, 4]
    assert chosen(X, 2, groups=[[2, 4]], require=[0]) == [0, 2, 4]
    selector = fusion.ChannelSelector(1).set_output(transform="default").fit(X, y)
    assert list(selector.get_feature_names_out()) == ["channelselector0", "channelselector1"]


def simulation():
    import soundfile

    result = netsim.simulate(netsim.load("scenarios/every-room-key.toml"), out="room")
    sound, rate = soundfile.read("room/output.wav")
    assert result.y.shape == (18 * 8000, 1) and rate == 8000
    heard = np.nan_to_num(result.y[: len(sound), 0]) * result.summary["wav_gain"]
    assert sound.any() and np.allclose(sound, heard, atol=1e-5)
    assert "expected_db" in result.selections[0] and not Path("room/output.csv").exists()

    result = netsim.simulate(netsim.load("scenarios/machine-unlabelled.toml"))
    on, decided = np.arange(1600) // 50 % 2 == 0, result.state != ""
    assert (
        decided.mean() > 0.4 and np.mean((result.state == "target")[decided] == on[decided]) > 0.9
    )


def recordings():
    import mne
    import openpyxl
    import pyarrow.parquet
    import scipy.io

    values, names = np.random.default_rng(0).standard_normal((3, 1000)), ["p", "q", "r"]
    values[1, 500:] *= 4
    labels = ["rest"] * 500 + ["move"] * 500
    columns = dict(zip(names, values.tolist(), strict=True)) | {"label": labels}

    pyarrow.parquet.write_table(pyarrow.table(columns), "made.parquet")
    book = openpyxl.Workbook()
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(row)
    book.save("made.xlsx")
    cells = {"names": np.array(names, object), "labels": np.array(labels, object)}
    scipy.io.savemat("made.mat", {"data": values, "fs": 100} | cells)
    raw = mne.io.RawArray(values * 1e-5, mne.create_info(names, 100, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations([0, 5], 5, ["rest", "move"]))
    raw.save("made_raw.fif", verbose=False)

    def answer(arguments):
        return json.loads(call(f"fusion select {arguments} --target move --noise rest --json"))

    for file in ("made.parquet --rate 100", "made.xlsx --rate 100", "made.mat", "made_raw.fif"):
        found = answer(f"{file} --budget 1")
        assert found["sensors"] == ["q"] and abs(found["expected_db"] - 12) < 1.5, file
    assert answer("made.mat --budget 2 --require p")["sensors"] == ["p", "q"]
    assert answer("made.mat --budget 2 --forbid q")["sensors"] == ["p", "r"]

    call("fusion select made.mat --target move --noise rest --budget 1 --frame 0.16 --output y.csv")
    y = [float(row["y1"]) for row in csv.DictReader(Path("y.csv").read_text().splitlines())]
    assert np.corrcoef(y[600:], values[1, 600:])[0, 1] > 0.8


def live(port):
    import paho.mqtt.client as mqtt

    heard, subscribed = {}, []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.tls_set("configs/ca.pem")
    client.on_connect = lambda *_: client.subscribe("wakeset/plain/#", 1)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = lambda _, __, m: heard.setdefault(m.topic.split("/")[-1], []).append(m)
    client.connect("127.0.0.1", int(port))
    client.loop_start()
    until(lambda: subscribed)

    Path("plain.toml").write_text(
        f'network = "plain"\nrate = 50\noutput_csv = false\n[dashboard]\nport = 0\n[mqtt]\n'
        f'url = "mqtts://127.0.0.1:{port}"\nca = "configs/ca.pem"\nqos = 0\nretain = false\n'
        '[fusion]\nbudget = 1\nstates = "auto"\n'
    )
    line = [Path(sys.executable).with_name("fusion"), "serve", "plain.toml", "--out", "served"]
    environment = os.environ | {"WAKESET_CLIENT_PREFIX": "hall-"}
    with Path("log").open("w") as log:
        center = subprocess.Popen(line, stderr=log, env=environment)
    try:
        until(lambda: "center" in heard)
        status = {"v": 1, "boot": 1, "awake": True}
        client.publish("wakeset/plain/node/a/status", json.dumps(status))
        until(lambda: "found" in heard)
        url = re.search(r"dashboard at (\S+?)/?\n", Path("log").read_text())[1]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = opener.open(f"{url}/metrics").read().decode()
    finally:
        center.terminate()
    assert center.wait() == 0
    assert json.loads(heard["found"][0].payload)["state"] is None
    assert {message.qos for kind in ("center", "found") for message in heard[kind]} == {0}
    assert Path("served/summary.json").exists() and not Path("served/output.csv").exists()
    names = (
        "verdict found_state searching overloaded busy_ratio dropped_messages_total"
        " dropped_samples_total dropped_blocks_total node_clock_offset_seconds node_clock_drift_ppm"
    )
    for name in names.split():
        assert f"# TYPE wakeset_{name} " in metrics, name

    # What is retained would come before the marker.
    client.subscribe("wakeset/plain/#", 1)
    client.publish("wakeset/plain/marker")
    until(lambda: "marker" in heard)
    assert not any(message.retain for messages in heard.values() for message in messages)


if __name__ == "__main__":
    (port,) = sys.argv[1:]
    for part in (transformer, simulation, recordings):
        part()
    live(port)
