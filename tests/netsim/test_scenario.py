import pytest
from helpers import QUICKSTART, ROOT

from fusion.errors import InputError
from fusion.tomlfile import assignments
from netsim.scenario import load
from netsim.simulation import Simulation


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "saved.toml"
    path.write_text("# 5 µV\n" + QUICKSTART.read_text(), encoding=encoding, newline=newline)
    assert load(path) == load(QUICKSTART)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("fusion.bugdet=3", "unknown key 'fusion.bugdet': did you mean 'budget'"),
        ("budget=3", r"belongs in \[fusion\]"),
        ("fusion.seed=3", "belongs at the top"),
        ("fusion.lags=three", "fusion.lags is 'three', but should be a whole number"),
        ("fusion.lags=true", "whole number"),
        ("fusion.lags=65", "less than or equal to 64"),
        ("fusion.budget=17", "only 16 sensors"),
        ("fusion.budget=0", "fusion.budget is 0"),
        ("fusion.filters=9", "at most 8"),
        ("fusion.method=backwards", "did you mean 'backward'"),
        ("fusion.survey=0.1", "too few"),
        ("fusion.block=1000", "the limit is 8192"),
        ("fusion=3", "should be a table"),
        ("fusion={}", "fusion: budget is missing: .* or a bitrate"),
        ("field.sensors=1000000000", "less than or equal to 1024"),
        ("field={sensors=1024} fusion.lags=8", "4096 rows"),
        ("field.positions=[[0,0]]", "1 positions are listed"),
        ("field.source=[{kind='target',band=[5,15]}]", "half the rate, 10 Hz"),
        ("duration=nan", "duration is nan"),
        ("format=2", "upgrade"),
        ("seed.x=1", "cannot set"),
        ("seed", "KEY=VALUE"),
        ("recording={files=['a.edf'],target='a',noise='b'}", "exactly one source"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Simulation(load(QUICKSTART, assignments(change.split())))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"[fusion\n", "line 1"), (b"\x81\x00\xff\x8d", "not text"), (b"#" * 2**21, "over 1048576")],
    ids=range(3),
)
def test_a_file_that_is_no_scenario_is_named(tmp_path, content, message):
    (tmp_path / "odd.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"odd\.toml.*{message}"):
        load(tmp_path / "odd.toml")


def test_recording_faults_are_named(tmp_path, shared):
    good = shared / "data" / "eegmmidb" / "S001R06.edf"
    (tmp_path / "junk.edf").write_bytes(good.read_bytes()[:700])
    for change, message in [
        ({"recording.files": ["absent.edf"]}, r"scenarios.absent\.edf"),
        ({"recording.files": [str(tmp_path / "junk.edf")]}, r"junk\.edf is damaged"),
        ({"recording.target": "T9"}, "'T9'.*'T0', 'T1', 'T2'"),
        ({"recording.band": [8, 90]}, "half the rate, 80 Hz"),
        ({"duration": 500}, "lasts 125 s"),
    ]:
        changes = {"recording.files": [str(good)]} | change
        with pytest.raises(InputError, match=message):
            Simulation(load(ROOT / "scenarios" / "eeg-motor-imagery.toml", changes))
