import json

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import soundfile
from helpers import call, command, lagged, measured_db, refused, rows
from typer.testing import CliRunner

from fusion.cli import app
from fusion.errors import InputError

ON_OFF = ["--target", "on", "--noise", "off", "--rate", 100, "--label-column", "state"]


def run(*arguments):
    return CliRunner().invoke(app, ["select", *map(str, arguments)], catch_exceptions=False)


def select(*arguments):
    result = run(*arguments, "--json")
    return json.loads(result.stdout) | {"notes": result.stderr}


def planted(count=6000, seed=0):
    """b hears the target under a hum, and e the hum alone."""
    chance = np.random.default_rng(seed)
    on, x = np.arange(count) // 200 % 2 == 0, chance.standard_normal((6, count))
    hum = 10 * chance.standard_normal(count)
    x[1] += hum + 5 * on * chance.standard_normal(count)
    x[4] += hum
    return x, on


def table(path, x, on):
    lines = [
        [*map(repr, row), "on" if s else "off"] for row, s in zip(x.T.tolist(), on, strict=True)
    ]
    path.write_text("\n".join(map(",".join, [[*"abcdef", "state"], *lines])).replace("nan", ""))
    return path


def test_both_figures_equal_a_plain_computation(tmp_path):
    x, on = planted()
    options = [table(tmp_path / "x.csv", x, on), *ON_OFF, "--budget", 2, "--lags", 2]
    answer, robust = select(*options, "--raw"), select(*options)
    assert (answer["sensors"], answer["optimal"], answer["warnings"]) == (["b", "e"], True, [])

    lines, index = lagged(x[[1, 4]], 2), np.arange(6000)
    fold, whole = index // 1200, index % 200 > 0

    def pair(where):
        parts = (lines[:, where & whole & (on == state)] for state in (True, False))
        return [part @ part.T / part.shape[1] for part in parts]

    assert answer["grq_db"] == pytest.approx(10 * np.log10(scipy.linalg.eigvalsh(*pair(whole))[-1]))
    held_out = []
    for k in range(5):
        w, (r1, r2) = scipy.linalg.eigh(*pair(fold != k))[1][:, -1], pair(fold == k)
        held_out.append([w @ r1 @ w, w @ r2 @ w])
    target, noise = np.sum(held_out, axis=0)
    assert answer["held_out_grq_db"] == pytest.approx(10 * np.log10(target / noise))
    assert answer["expected_db"] == pytest.approx(answer["held_out_grq_db"], abs=0.1)
    for key in ("sensors", "warnings", "grq_db", "held_out_grq_db", "expected_db"):
        assert robust[key] == (pytest.approx(answer[key], abs=0.1) if "db" in key else answer[key])


@pytest.mark.long
def test_noise_alone_scores_nothing_when_held_out(tmp_path):
    ranges, held_out = ["--target", "0..1.2", "--noise", "1.2..", "--rate", 100], []
    for seed in range(30):
        np.save(tmp_path / f"{seed}.npy", np.random.default_rng(seed).standard_normal((20, 240)))
        answer = select(tmp_path / f"{seed}.npy", *ranges, "--budget", 4, "--lags", 3)
        assert answer["grq_db"] > 3.5
        held_out.append(answer["held_out_grq_db"])
    assert abs(np.mean(held_out)) < 0.7
    assert "too little data" in answer["notes"] and "Trust the lower" in answer["notes"]


def test_noise_alone_is_called_chance(tmp_path):
    states, said = ["--target", "0..30", "--noise", "30..", "--rate", 100, "--budget", 4], []
    for seed in range(10):
        white = np.random.default_rng(seed).standard_normal((16, 6000))
        np.save(tmp_path / "x.npy", scipy.signal.lfilter([1], [1, -0.9], white))
        said.append(run(tmp_path / "x.npy", *states).stdout)
    assert sum("0.00 dB, no better than chance" in text for text in said) >= 9
    assert not any("proved" in text for text in said)
    answer = select(tmp_path / "x.npy", *states)
    assert answer["expected_db"] == 0 < answer["grq_db"] and "no target" in answer["notes"]


@pytest.mark.parametrize("starts", [(850, 2450, 4900), (0, 2450, 4900)])
def test_an_artefact_in_a_few_target_segments_does_not_win(tmp_path, starts):
    chance = np.random.default_rng(1)
    on, x = np.arange(6000) // 200 % 2 == 0, chance.standard_normal((6, 6000))
    x[1, on] *= 1.5
    for start in starts:
        x[3, start : start + 60] *= 8
    options = [table(tmp_path / "x.csv", x, on), *ON_OFF, "--budget", 1]
    assert select(*options, "--raw")["sensors"] == ["d"]
    answer = select(*options)
    assert answer["sensors"] == ["b"]
    assert answer["expected_db"] == pytest.approx(20 * np.log10(1.5), abs=0.5)


@pytest.mark.parametrize("duty", [0.3, 0.6, 1])
def test_a_loud_target_in_bursts_keeps_its_db(tmp_path, duty):
    chance, index = np.random.default_rng(2), np.arange(12_000)
    on, x = index // 600 % 2 == 0, chance.standard_normal((6, 12_000))
    x[1, on] *= 1.5
    x[3, on & (index % 200 >= 200 * (1 - duty))] *= 10
    answer = select(table(tmp_path / "x.csv", x, on), *ON_OFF, "--budget", 1)
    true_db = 10 * np.log10(np.mean(x[3, on] ** 2) / np.mean(x[3, ~on] ** 2))
    assert answer["sensors"] == ["d"]
    for key in ("expected_db", "held_out_grq_db", "grq_db"):
        assert answer[key] == pytest.approx(true_db, abs=1)


def test_the_loading_is_in_the_saved_filters(tmp_path):
    """Two sensors are near copies, and what they differ by is louder in one fold's target."""
    chance = np.random.default_rng(3)
    on, x = np.arange(6000) // 200 % 2 == 0, chance.standard_normal((6, 6000))
    x[0, on] *= 2
    x[1] = x[0] + 0.01 * x[1] * np.where(on & (np.arange(6000) < 1200), 8, 1)
    options = [table(tmp_path / "x.csv", x, on), *ON_OFF, "--channels", "a,b", "--budget", 2]
    assert "Loading:" in run(*options, "--raw", "--save-filters", tmp_path / "f.npz").stdout
    with np.load(tmp_path / "f.npz") as saved:
        y = saved["weights"][:, 0, 0] @ x[:2]
    assert abs(np.corrcoef(y, x[0])[0, 1]) > 0.99


def test_dirt_is_counted_and_does_not_change_the_answer(tmp_path):
    x, on = planted()
    clean = select(table(tmp_path / "clean.csv", x, on), *ON_OFF, "--budget", 2)
    x += 4000
    x[0, [50, 2450]], x[2], x[3, 900:903], x[:, 3000:3150] = 1e6, 7, np.nan, 0
    dirty = select(table(tmp_path / "dirty.csv", x, on), *ON_OFF, "--budget", 2)
    assert dirty["sensors"] == ["b", "e"]
    assert dirty["grq_db"] == pytest.approx(clean["grq_db"], abs=0.3)
    for phrase in ("2 glitches", "left out 'c'", "3 values are missing", "stuck", "offsets"):
        assert phrase in dirty["notes"]
    assert select(tmp_path / "dirty.csv", *ON_OFF, "--budget", 2, "--raw")["grq_db"] > 20


def test_the_saved_filters_give_the_written_signal(tmp_path):
    x, on = planted()
    options = [
        table(tmp_path / "x.csv", x, on),
        *ON_OFF,
        "--budget",
        2,
        "--lags",
        3,
        "--band",
        5,
        30,
    ]
    answer = select(*options, "--save-filters", tmp_path / "f.npz", "--output", tmp_path / "y.csv")
    written = rows(tmp_path / "y.csv")
    assert len(written) == 6000 and written[1] == {"time": "0.01", "state": "target", "y1": ""}
    assert measured_db(written, start=1) == pytest.approx(answer["grq_db"], abs=0.8)
    with np.load(tmp_path / "f.npz") as saved:
        assert saved["channels"].tolist() == ["b", "e"]
        inputs = scipy.signal.sosfilt(saved["sos"], x[[1, 4]])
        y = sum(map(scipy.signal.lfilter, saved["weights"][..., 0], [1, 1], inputs))
    assert [float(row["y1"]) for row in written[500:]] == pytest.approx(y[500:], abs=1e-5)

    select(*options, "--output", tmp_path / "y.wav")
    sound, rate = soundfile.read(tmp_path / "y.wav")
    assert rate == 100 and np.corrcoef(sound[500:], y[500:])[0, 1] > 0.9999
    with pytest.raises(InputError, match="exists"):
        select(*options, "--output", tmp_path / "y.csv")


def test_the_output_of_sensors_with_offsets_begins_without_a_spike(tmp_path):
    """A slow hum reaches e a sample after b, so only a full delay line cancels it."""
    x, on = planted()
    hum = 300 * np.sin(0.3 * np.arange(-1, 6000) + 1)
    x[1] += hum[1:]
    x[4] += hum[:-1]
    x[4, 1100:1400] = 7  # stuck, so its filter starts again at 1400
    files = [
        table(tmp_path / f"x{n}.csv", x[:, n : n + 3000] + 500, on[n:][:3000]) for n in (0, 3000)
    ]
    select(*files, *ON_OFF, "--budget", 2, "--lags", 3, "--output", tmp_path / "y.csv")
    y = np.array([float(row["y1"] or "nan") for row in rows(tmp_path / "y.csv")]).reshape(2, 3000)
    assert np.flatnonzero(np.isnan(y)).tolist() == [0, 1, 2, 3, 1400, 1401, *range(3000, 3004)]
    assert np.abs(y[:, 4:20]).max() < np.abs(y[:, 1600:]).max()


def test_a_range_of_budgets_gives_a_table_and_a_plot(tmp_path):
    result = call(
        "fusion",
        "select",
        table(tmp_path / "x.csv", *planted()),
        *ON_OFF,
        "--budget",
        "1..3",
        cwd=tmp_path,
    )
    _, one, two, three = (line.split() for line in result.stdout.splitlines()[:4])
    assert two[-2:] == ["b,", "e"] and float(one[1]) + 9 < float(two[1])
    # A third sensor hears nothing of use. It can only raise the fit, not the figures for new data.
    assert float(one[3]) + 9 < float(two[3]) <= float(three[3])
    assert float(three[1]) == pytest.approx(float(two[1]), abs=0.1)
    assert "<svg" in (tmp_path / result.stderr.split()[-1]).read_text()


def test_microphones_side_by_side_equal_one_file_and_labels_equal_ranges(tmp_path):
    x, _ = planted()
    soundfile.write(tmp_path / "all.wav", x.T / 100, 100, "FLOAT")
    monos = [tmp_path / f"{name}.wav" for name in "abcdef"]
    for path, row in zip(monos, x, strict=True):
        soundfile.write(path, row / 100, 100, "FLOAT")
    (tmp_path / "labels.txt").write_text(
        "0.0\t2.0\tSpeech, loud\n\\\t10\t40\n2,0\t4,0\troom\n4\t6\tspeech, loud\n"
    )
    (tmp_path / "events.tsv").write_text(
        "onset\tduration\ttrial_type\n0\tn/a\t1\n2\t2\t2.0\n4\t2\t1\n"
    )
    one = select(tmp_path / "all.wav", "--budget", 2, "--target", "0..2,4..6", "--noise", "2..4")
    assert one["sensors"] == ["ch2", "ch5"]
    for events, target, noise in (
        ("labels.txt", "speech, loud", "ROOM"),
        ("events.tsv", "1.0", "2"),
    ):
        many = select(
            *monos,
            "--budget",
            2,
            "--events",
            tmp_path / events,
            "--target",
            target,
            "--noise",
            noise,
        )
        assert (many["sensors"], many["grq_db"]) == (["b", "e"], pytest.approx(one["grq_db"]))
        assert "side by side" in many["notes"]
    soundfile.write(monos[0], x[0, :3000] / 100, 100)
    with pytest.raises(InputError, match="--side-by-side or --in-sequence"):
        select(*monos, "--budget", 2, "--target", "0..2", "--noise", "2..4")


def test_an_events_file_as_a_spreadsheet_saves_it(tmp_path):
    lines = ["Subject 7;;", "Onset;Duration;Trial Type", "0;2;Cafe\u0301", "n/a;1;rest", "2;2;rest"]
    (tmp_path / "events.tsv").write_text("\r\n".join([*lines, "4;2;café."]), "utf-16")
    options = ["--events", tmp_path / "events.tsv", "--target", "café", "--noise", "rest"]
    notes = select(table(tmp_path / "x.csv", *planted()), *options, "--rate", 100, "--budget", 2)[
        "notes"
    ]
    assert "2 s of target and 2 s of noise" in notes
    assert "1 without an onset" in notes and "neither target nor noise: 'café.'" in notes


def test_files_in_sequence_are_matched_by_name_and_nothing_crosses_the_join(tmp_path):
    x, on = planted()
    first = table(tmp_path / "speech.csv", x[:, on] + 500, on[on])
    second = table(tmp_path / "room.csv", x[::-1, ~on] - 500, on[~on])
    second.write_text(second.read_text().replace("a,b,c,d,e,f", "F, E, D, C, B, A"))
    states = ["--target", "speech.csv", "--noise", "room.csv", "--rate", 100]
    answer = select(first, second, *states, "--budget", 2)
    assert answer["sensors"] == ["b", "e"] and "2 files in sequence" in answer["notes"]
    assert answer["grq_db"] == pytest.approx(10 * np.log10(1 + 25 / 2), abs=0.4)
    second.write_text(second.read_text().replace("F, E", "G, E"))
    with pytest.raises(InputError, match=r"room\.csv lacks 'f'.*--exclude"):
        select(first, second, *states, "--budget", 2)
    assert select(first, second, *states, "--budget", 2, "--exclude", "f")["sensors"] == ["b", "e"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--target", "of"], "no label 'of'.*'off', 'on'"),
        (["--target", "off"], "same samples"),
        (["--target", "90..99"], "start before 60 s"),
        (["--budget", 7], "from 1 to 6"),
        (["--budget", "two"], "2..12"),
        (["--filters", 3], "at most 2"),
        (["--band", 5, 60], "half the rate"),
        (["--channels", "a,z"], "no channel 'z'"),
        (["--exclude", "z"], "no channel 'z'"),
        (["--node", "x=a,b", "--node", "y=b"], "in both"),
        (["--node", "a,b"], "NAME=A,B"),
        (["--events", "absent.tsv"], "cannot read absent.tsv"),
        (["--output", "y.xlsx"], r"\.csv or \.wav"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(table(tmp_path / "x.csv", *planted()), *ON_OFF, "--budget", 2, *options)


def test_an_error_is_one_line_and_leaves_standard_output_empty(tmp_path):
    result = command("fusion", "select", tmp_path / "absent.edf", *ON_OFF, "--budget", 2, "--json")
    refused(result, "absent.edf")
    assert not result.stdout


def test_the_four_glitches_of_the_eye_state_recording_give_no_false_gain(shared):
    options = [*(shared / "data" / "eye-state").glob("*.arff"), "--rate", 128, "--budget", 3]
    for target, noise in ((0, 1), (1, 0)):
        assert 1 < select(*options, "--target", target, "--noise", noise)["grq_db"] < 6
    assert select(*options, "--target", 0, "--noise", 1)["grq_db"] > 1.5


def test_daphnet_by_channel_and_by_node(shared):
    options = [
        shared / "data" / "daphnet" / "S03R02.txt",
        "--label-column",
        "N",
        "--target",
        2,
        "--noise",
        1,
    ]
    answer = select(*options, "--budget", 3)
    assert (
        "9 channels at 64 Hz" in answer["notes"]
        and 10 < answer["grq_db"] < 20
        and answer["auc"] > 0.8
    )
    nodes = ["--node", "ankle=A*", "--node", "thigh=U*", "--node", "trunk=T*"]
    grouped = select(*options, *nodes, "--budget", 1)
    assert (
        grouped["sensors"][0] in ("ankle", "thigh", "trunk")
        and grouped["grq_db"] <= answer["grq_db"] + 1  # each set has a mean of its own
    )


def test_openbci_with_only_time_ranges(shared):
    answer = select(
        *(shared / "data" / "openbci").iterdir(),
        "--target",
        "5..40",
        "--noise",
        "45..80",
        "--budget",
        3,
    )
    assert "8 channels at 250 Hz" in answer["notes"]
    assert len(answer["sensors"]) == 3 and all("EXG" in name for name in answer["sensors"])
    assert 0 < answer["grq_db"] < 30


@pytest.mark.parametrize(("standby", "options"), [(0, []), (3.5, []), (0, ["--raw"])])
def test_a_meter_that_rests_in_the_noise_state_is_the_best_sensor(tmp_path, standby, options):
    x, on = planted()
    x[2] = np.where(on, 860 + 20 * x[2], standby)
    if "--raw" not in options:
        x[0] += 4000
        x[3, 3000:] = 0  # it dies
        x[:, 450:550] = 0  # the recording drops out
    answer = select(table(tmp_path / "x.csv", x, on), *ON_OFF, "--budget", 1, *options)
    assert answer["expected_db"] == pytest.approx(100, abs=0.5) and not answer["warnings"]
    assert answer["sensors"] == ["c"] and answer["grq_db"] == pytest.approx(100)
    assert "--raw" in options or "left out 'd':" in answer["notes"]
