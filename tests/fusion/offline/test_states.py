import json

import numpy as np
import pytest
import scipy.signal
from helpers import call, refused, rows

from fusion.recordings.events import read_events, write_events
from fusion.recordings.recording import Gap, Hints, Recording, Span
from fusion.recordings.timeline import Timeline

AUTO = ["--states", "auto", "--budget", 2]
SCORED = ["--target", 1, "--noise", 0]


def cycles(count, usual, seed=0):
    """True in every other episode, of irregular lengths."""
    lengths = np.random.default_rng(seed).integers(
        usual // 2, 3 * usual // 2, 2 * count // usual + 2
    )
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)[:count]


def planted(on):
    """ch2 hears the target under a louder hum, and ch4 the hum alone."""
    chance = np.random.default_rng(1)
    x = chance.standard_normal((4, len(on)))
    x[[1, 3]] += 10 * chance.standard_normal(len(on))
    x[1] += 5 * on * chance.standard_normal(len(on))
    return x


def saved(path, x, on=None, rate=100):
    np.savez(path, data=x, rate=rate, **({} if on is None else {"labels": on.astype(int)}))
    return path


def select(*arguments):
    result = call("fusion", "select", *arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_a_target_under_a_hum_is_found_and_labels_only_score(tmp_path):
    on = cycles(4000, 400)
    file, out = saved(tmp_path / "x.npz", planted(on), on), tmp_path / "y.csv"
    found = select(file, *AUTO, "--output", out)
    told = select(file, *SCORED, "--budget", 2)
    assert found["sensors"] == ["ch2", "ch4"]
    assert found["expected_db"] == pytest.approx(told["expected_db"], abs=0.3)

    states = np.array([row["state"] for row in rows(out)])
    decided = np.isin(states, ["target", "noise"])
    agreement = np.mean(((states == "target") == on)[decided])
    assert agreement > 0.99 and decided.mean() > 0.9 and decided[:100].all()
    assert found["states"] == pytest.approx(
        {
            "episodes": np.count_nonzero(np.diff(on.astype(int)) > 0),
            "target": np.mean(states == "target"),
            "noise": np.mean(states == "noise"),
            "doubtful": 1 - decided.mean(),
            "decided": decided.mean(),
            "agreement": None,
        }
    )
    wrong = select(file, *AUTO, "--target", 0, "--noise", 1)
    assert wrong["states"].pop("agreement") == pytest.approx(1 - agreement)
    del found["states"]["agreement"]
    assert wrong == found
    said = call("fusion", "select", file, *AUTO, *SCORED).stdout
    assert f"agree on {agreement:.1%} of the decided samples; {decided.mean():.1%} are" in said


@pytest.mark.parametrize(
    "options", [["--lags", 3, "--band", 5, 40], ["--frame", 0.16], ["--clock-error", 0.05]]
)
def test_saved_events_give_the_same_result(tmp_path, options):
    on = cycles(6000, 600)
    x = planted(on)
    x[0, 3000:3010] = np.nan
    # The first file is too short to find anything in.
    parts = slice(1000), slice(1000, None)
    files = [saved(tmp_path / f"{p.stop}.npz", x[:, p], on[p]) for p in parts]
    events, outputs = ([tmp_path / f"{n}.{kind}" for n in "ab"] for kind in ("tsv", "csv"))
    save = [word for path in events for word in ("--save-events", path)]
    found = select(*files, *AUTO, *SCORED, *options, *save, "--output", outputs[0])
    states = found.pop("states")
    assert states["agreement"] > 0.98 and states["decided"] > 0.85
    assert "target" in events[0].read_text()

    read = [word for path in events for word in ("--events", path)]
    read += ["--target", "target", "--noise", "noise", "--budget", 2, "--output", outputs[1]]
    assert select(*files, *read, *options) == found
    assert rows(outputs[0]) == rows(outputs[1])
    before = events[0].read_bytes()
    refused(call("fusion", "select", *files, *AUTO, *save), "exists")
    assert events[0].read_bytes() == before


def test_events_keep_their_samples_over_gaps(tmp_path):
    gaps = [Gap(100, 7.3), Gap(200, 90_000.1)]
    recording = Recording(tmp_path, ["a"], [0], 44_100, 300, list, gaps=gaps)
    spans = [Span(0, 100, "noise"), Span(100, 101, "doubtful"), Span(101, 300, "target")]
    write_events(tmp_path / "e.tsv", recording, spans)
    assert read_events(tmp_path / "e.tsv", recording, Hints())[0] == spans


@pytest.fixture
def few_windows(monkeypatch):
    """A detector that keeps so few windows that a small file is a long one."""
    for module in "fusion.detection.states.windows", "fusion.offline.detect":
        monkeypatch.setattr(f"{module}.MOST_WINDOWS", 256)


def test_cycles_slower_than_the_live_horizon_are_found(tmp_path, few_windows):
    on = cycles(24_000, 4000)  # of 400 s
    states = select(saved(tmp_path / "x.npz", planted(on), on, 10), *AUTO, *SCORED)["states"]
    assert states["agreement"] > 0.99 and states["decided"] > 0.9


def test_fast_cycles_late_in_a_long_file_give_its_start_states_too(tmp_path, few_windows):
    on = cycles(24_000, 160)
    on[1000:12_000], on[:1000] = False, np.arange(1000) < 400
    out = tmp_path / "y.csv"
    select(saved(tmp_path / "x.npz", planted(on), rate=5), *AUTO, "--output", out)
    right = np.array([row["state"] for row in rows(out)]) == np.where(on, "target", "noise")
    assert right[:400].mean() >= 0.9 and right[400:12_000].mean() > 0.9
    assert right[12_000:].mean() > 0.75


@pytest.mark.parametrize("seed", range(3))
def test_stationary_coloured_noise_has_no_target(tmp_path, seed):
    chance = np.random.default_rng(seed)
    x = scipy.signal.lfilter([1], [1, -1.6, 0.9], chance.standard_normal((4, 2000)))
    file = saved(tmp_path / "x.npz", chance.standard_normal((4, 4)) @ x)
    result = call("fusion", "select", file, *AUTO, "--save-events", tmp_path / "e.tsv")
    refused(result, "nothing comes and goes")
    assert not result.stdout and "dB" not in result.stderr and not (tmp_path / "e.tsv").exists()


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ([], ["--target is missing", "--states auto"]),
        (["--target", "0..1"], ["--noise is missing", "--states auto"]),
        (["--states", "auto", "--noise", "0..1"], ["--target is missing", "or neither"]),
        (["--states", "T1"], ["only auto"]),
        ([*SCORED, "--save-events", "e.tsv"], ["--states auto"]),
        (["--states", "auto", *["--save-events", "e.tsv"] * 2], ["once for each", "here 1"]),
        (["--states", "auto", "--lags", 30], ["no target was found"]),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, options, phrases):
    file = saved(tmp_path / "x.npz", planted(np.zeros(20)))
    refused(call("fusion", "select", file, "--budget", 1, *options, cwd=tmp_path), *phrases)


def test_agreement_counts_only_samples_that_both_give_a_state():
    ours = Timeline(100, [(0, 40)], [(50, 100)])
    assert ours.agreement(Timeline(100, [(10, 60)], [(60, 90)])) == pytest.approx(60 / 70)
    assert ours.agreement(Timeline(100, [(40, 50)], [])) is None
