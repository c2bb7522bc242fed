"""Time stamps decide where samples go. Each value tells its own tick, so that a shift shows."""

import numpy as np
import pytest
from helpers import everything

from fusion.errors import InputError
from fusion.recordings import open_recording
from fusion.recordings.playlist import Playlist
from fusion.recordings.recording import Hints
from fusion.recordings.source import Source


def save(path, titles, *columns, above=""):
    """A column that is shorter than the others ends in empty cells."""
    rows = range(max(map(len, columns)))
    lines = [",".join(str(c[row]) if row < len(c) else "" for c in columns) for row in rows]
    path.write_text("\n".join([above + titles, *lines]))
    return path


def wave(ticks):
    return np.sin(ticks).round(4)


def check(recording, rate, ticks):
    assert recording.rate == pytest.approx(rate, rel=1e-5)
    for row in np.hstack(list(recording.blocks())):
        np.testing.assert_array_equal(row, wave(ticks))
    for sample in (*(gap.sample for gap in recording.gaps), len(ticks) - 1):
        assert recording.seconds_at(sample) * rate == pytest.approx(
            ticks[sample] - ticks[0], abs=0.05
        )


def lossy(count, share, seed=0):
    return np.flatnonzero(np.r_[True, np.random.default_rng(seed).random(count) > share])


@pytest.mark.parametrize(
    ("title", "rate", "trial", "pause", "scale"),
    [("Time:512Hz", 512, 64, 1234.5, 1), ("t", 20, 30, 77, 1), ("time_us", 250, 50, 90.25, 1e6)],
)
def test_pauses_between_trials_are_gaps(tmp_path, title, rate, trial, pause, scale):
    ticks = np.arange(12 * trial) + np.arange(12 * trial) // trial * pause
    path = save(tmp_path / "x.csv", f"{title},Cz", ticks / rate * scale, wave(ticks))
    check(recording := open_recording(path, Hints()), rate, ticks)
    assert [gap.sample for gap in recording.gaps] == list(range(trial, 12 * trial, trial))


@pytest.mark.parametrize(
    ("title", "rate", "scale", "ticks"),
    [
        ("time_ms", 120, 1e3, lossy(600, 0.3)),
        ("time_ms", 256, 1e3, lossy(600, 0.1)),
        ("time_ms", 1000, 1e3, lossy(600, 0.04)),
        ("time_ms", 100, 1e3, np.flatnonzero(np.arange(600) % 25 < 24)),
        ("time_s", 1, 1, np.flatnonzero(np.arange(600) % 25 < 24)),
        ("time_us", 52, 1e6, lossy(600, 0.15)),
        ("SampleTimeFine", 30, 1e6, lossy(600, 0.6)),
        ("SampleTimeFine", 120, 1e6, np.flatnonzero(np.arange(300) % 4 < 3)),
    ],
)
def test_many_lost_packets_are_gaps(tmp_path, title, rate, scale, ticks):
    columns = np.arange(len(ticks)), np.round(7e5 + ticks / rate * scale), wave(ticks)
    path = save(tmp_path / "x.csv", f"PacketCounter,{title},Gyr_Z", *columns)
    check(open_recording(path, Hints()), rate, ticks)


@pytest.mark.parametrize(
    ("rate", "tick"),
    [(50, 1 / 64), (60, 1 / 64), (62.5, 1 / 64), *((rate, 1e-3) for rate in (700, 800, 900, 960))],
)
def test_a_coarse_clock_loses_nothing(tmp_path, rate, tick):
    ticks = np.arange(600)
    path = save(tmp_path / "x.csv", "time,Cz", np.floor(ticks / rate / tick) * tick, wave(ticks))
    recording = open_recording(path, Hints())
    assert (recording.rate, recording.gaps) == (rate, [])


@pytest.mark.parametrize("given", [None, 60])
def test_the_windows_timer_in_whole_milliseconds_loses_nothing(tmp_path, given):
    ticks = np.arange(3000)
    stamps = np.floor(np.floor(ticks / 60 * 64) * 1000 / 64)
    path = save(tmp_path / "x.csv", "time_ms,Cz", stamps, wave(ticks))
    recording = open_recording(path, Hints(rate=given))
    assert (recording.rate, recording.gaps) == (60, [])


@pytest.mark.parametrize("seed", range(5))
def test_random_losses_at_the_rate_of_the_windows_timer_stay_gaps(tmp_path, seed):
    ticks = np.flatnonzero(np.random.default_rng(seed).random(3000) > 0.05)
    path = save(tmp_path / "x.csv", "time,Cz", (ticks - ticks[0]) / 64, wave(ticks))
    recording = open_recording(path, Hints())
    assert (recording.rate, len(recording.gaps)) == (64, np.sum(np.diff(ticks) > 1))


@pytest.mark.parametrize(("rate", "lost", "every"), [(64, 4, 128), (64, 8, 64), (998, 1, 100)])
def test_losses_at_even_intervals_stay_gaps(tmp_path, rate, lost, every):
    ticks = np.flatnonzero(np.arange(20 * every) % every < every - lost)
    rows = "".join(f"{tick / rate:.7f},{np.sin(tick):.4f}\n" for tick in ticks)
    (path := tmp_path / "x.csv").write_text("time,Cz\n" + rows)
    recording = open_recording(path, Hints())
    assert (recording.rate, len(recording.gaps)) == (rate, 19)


def test_a_given_rate_tells_packets_from_trials(tmp_path):
    ticks = np.arange(400)
    path = save(tmp_path / "x.csv", "time,Cz", ticks // 20 * 80_000 + ticks % 20 * 50, wave(ticks))
    assert not open_recording(path, Hints(rate=250)).gaps
    assert len(open_recording(path, Hints(rate=20_000)).gaps) == 19


@pytest.mark.parametrize("padding", [[], [0] * 180])
def test_a_time_column_for_each_sensor(tmp_path, padding):
    fast, slow = np.arange(200), np.arange(20)
    above = "".join(
        f"Label: {name} Sampling frequency: {rate} Number of points: 9\n"
        for name, rate in (("Acc", "2.148148e+002"), ("EMG", "2.148148e+003"))
    )
    acc = [*(slow / 214.8148), *padding], [*wave(slow), *padding]
    emg = fast / 2148.148, wave(fast)
    titles = "X[s],Acc,X[s],EMG 1,X[s],EMG 2"
    path = save(tmp_path / "x.csv", titles, *acc, *emg, *emg, above=above)
    check(recording := open_recording(path, Hints()), 2148.148, fast)
    assert recording.names == ["EMG 1", "EMG 2"]
    check(open_recording(path, Hints(channels=("Acc",))), 214.8148, slow)
    with pytest.raises(InputError, match="'Acc' at a lower rate"):
        open_recording(path, Hints(channels=("Acc", "EMG 1")))


def test_time_columns_that_differ_are_lined_up(tmp_path):
    left, right = np.r_[0:90, 95:200], np.r_[7:150, 151:190]
    columns = left / 40, wave(left), right / 40, wave(right)
    recording = open_recording(save(tmp_path / "x.csv", "time1,a,time2,b", *columns), Hints())
    assert recording.names == ["a", "b"]
    common = wave(np.intersect1d(left, right))
    np.testing.assert_array_equal(np.hstack(list(recording.blocks())), [common] * 2)


def test_two_kinds_of_stamp_for_the_same_rows(tmp_path):
    ticks = np.arange(100)
    columns = ticks * 20, wave(ticks), ticks / 50, wave(ticks)
    path = save(tmp_path / "x.csv", "time_ms,a,time_s,b", *columns)
    check(recording := open_recording(path, Hints()), 50, ticks)
    assert recording.names == ["a", "b"]


def test_a_lap_time_and_a_speed_are_no_clocks(tmp_path):
    ticks = np.arange(100)
    columns = ticks / 50, wave(ticks), ticks % 60 / 50, ticks / 7
    path = save(tmp_path / "x.csv", "time,a,lap time,x (m/s)", *columns)
    recording = open_recording(path, Hints())
    assert (recording.names, recording.gaps) == (["a", "x (m/s)"], [])


def device(path, ticks, origin, title="SampleTimeFine", step=16667, label=None):
    labels = [[label] * len(ticks)] if label else []
    titles = f"{title},Acc_X,Acc_Y" + ",label" * len(labels)
    return str(save(path, titles, origin + ticks * step, wave(ticks), wave(ticks), *labels))


@pytest.mark.parametrize(
    ("origin", "title", "step", "rate"),
    [
        (1_900_000_000, "SampleTimeFine", 16667, 60),
        (900_000, "SampleTimeFine", 8333, 120),
        (86_000, "time_ms", 20, 50),
        (1_700_000_000, "time", 0.125, 8),
    ],
)
def test_files_whose_stamps_overlap_are_nodes(tmp_path, origin, title, step, rate):
    ticks = {"hip": np.r_[0:200], "knee": np.r_[3:90, 92:210]}
    files = [device(tmp_path / f"{n}.csv", t, origin, title, step) for n, t in ticks.items()]
    playlist = Playlist(Source(files=files))
    assert playlist.nodes == {name: [f"{name}:Acc_X", f"{name}:Acc_Y"] for name in ticks}
    assert playlist.rate == rate
    assert "their stamps overlap" in " ".join(playlist.notes)
    np.testing.assert_array_equal(everything(playlist)[0], [wave(np.r_[3:90, 92:200])] * 4)


def test_options_for_files_that_overlap(tmp_path):
    files = [device(tmp_path / f"{name}.csv", np.arange(100), 5e8) for name in "ab"]

    def nodes(**options):
        return Playlist(Source(files=files, **options)).nodes

    assert nodes(channels="Acc_Y") == {"a": ["a:Acc_Y"], "b": ["b:Acc_Y"]}
    assert nodes(exclude=["a:*", "Acc_X", "SampleTimeFine"]) == {"b": ["b:Acc_Y"]}
    assert list(nodes(side_by_side=False)) == ["Acc_X", "Acc_Y"]
    assert list(nodes(side_by_side=True)) == ["a:Acc_X", "a:Acc_Y", "b:Acc_X", "b:Acc_Y"]
    with pytest.raises(InputError, match="has no channel 'Gyr'"):
        nodes(exclude="Gyr")


@pytest.mark.parametrize(
    ("origins", "labels", "states"),
    [
        ((0, 0), (None, None), {}),
        ((1503, 1498), (None, None), {}),  # a board that restarts for each trial
        ((5012, 5009), (None, None), {}),  # and takes longer to start than a trial lasts
        ((90_000, 94_000), (None, None), {}),
        ((90_000, 90_000), ("go", "rest"), {}),
        ((90_000, 90_000), (None, None), {"target": "0.csv", "noise": "1.csv"}),
    ],
)
def test_runs_stay_in_sequence(tmp_path, origins, labels, states):
    files = [
        device(tmp_path / f"{place}.csv", np.arange(200), origin, "time_ms", 20, label)
        for place, (origin, label) in enumerate(zip(origins, labels, strict=True))
    ]
    assert Playlist(Source(files=files, **states)).length == 400


@pytest.mark.parametrize(("days", "length"), [(("", ""), 49), (("1/2/24 ", "2/2/24 "), 100)])
def test_times_of_day_overlap_unless_the_day_may_differ(tmp_path, days, length):
    ticks, files = np.arange(50), []
    for place, day in enumerate(days):
        stamps = [f"{day}09:30:{tick + place:02}" for tick in ticks]
        files.append(str(save(tmp_path / f"{place}.csv", "time,a,b", stamps, *[wave(ticks)] * 2)))
    assert Playlist(Source(files=files)).length == length


def test_an_overlap_within_a_sequence_is_pointed_out(tmp_path):
    origins = {"a": 5e8, "b": 5e8, "c": 6e8}
    files = [device(tmp_path / f"{n}.csv", np.arange(100), t) for n, t in origins.items()]
    assert "of a.csv and b.csv overlap" in " ".join(Playlist(Source(files=files)).notes)


def test_lone_sensors_whose_clocks_are_unrelated_start_together(tmp_path):
    ticks = np.arange(100)
    files = [
        str(save(tmp_path / f"{origin}.csv", "time,a", origin + ticks / 10, wave(ticks)))
        for origin in (300, 9000)
    ]
    np.testing.assert_array_equal(everything(Playlist(Source(files=files)))[0], [wave(ticks)] * 2)
