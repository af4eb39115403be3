import io
import json
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import frame, wearer

from harhmm import InputError, Recognizer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIVE = wearer(9, runs=4, seconds=10, quirk=0.15)


def rough():
    """At another rate, with jitter, a repeated time, a gap and a clock that is set back."""
    recording = wearer(9, runs=4, seconds=10, rate=64, quirk=0.15)
    times = recording.times + np.random.default_rng(0).uniform(0, 0.004, len(recording))
    times[300], times[1000:], times[2000:] = times[299], times[1000:] + 60, times[2000:] - 500
    return recording.samples * np.repeat([9.80665, 1], 3), times


def run(stream, samples, times, cuts=()):
    parts = zip(np.split(samples, cuts), np.split(times, cuts), strict=True)
    return pd.concat([*(stream.push(*part) for part in parts), stream.flush()], ignore_index=True)


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 2560), max_size=60).map(sorted), adapt=st.booleans())
def test_every_chunking_gives_the_same_answers(recognizer, cuts, adapt):
    whole = run(recognizer.stream(adapt=adapt), *rough())
    assert len(whole) == 27
    pd.testing.assert_frame_equal(
        run(recognizer.stream(adapt=adapt), *rough(), cuts), whole, check_exact=True
    )


def test_with_a_long_delay_it_is_the_offline_result(recognizer):
    live = run(recognizer.stream(100), LIVE.samples, LIVE.times)
    offline = recognizer.predict(LIVE, windows=True)
    pd.testing.assert_frame_equal(live, offline, atol=2e-4, check_exact=False)


@pytest.mark.parametrize("delay", [2.5, 5.0])
def test_the_delay_is_as_stated_and_the_memory_constant(recognizer, delay, tmp_path):
    stream = recognizer.stream(delay, adapt=True)
    waits = []
    sizes = []
    for time, sample in zip(LIVE.times, LIVE.samples, strict=True):
        waits += [time - (start + 0.64) for start in stream.push(sample)["start"]]
        if round(time * 50) in (640, 1920):
            stream.save(tmp_path / "state")
            sizes.append((tmp_path / "state").stat().st_size)
    assert stream.delay - 0.2 < max(waits) <= stream.delay <= delay
    assert abs(sizes[1] - sizes[0]) < 64


@pytest.mark.parametrize("at", [10, 777, 2100])
def test_a_saved_stream_goes_on_exactly(recognizer, model_file, at, tmp_path):
    (samples, times) = rough()
    stream = recognizer.stream(adapt=True, unknown=True)
    first = stream.push(samples[:at], times[:at])
    stream.save(tmp_path / "state")
    rest = run(
        Recognizer.load(model_file).stream(resume=tmp_path / "state"), samples[at:], times[at:]
    )
    whole = run(recognizer.stream(adapt=True, unknown=True), samples, times)
    pd.testing.assert_frame_equal(
        pd.concat([first, rest], ignore_index=True), whole, check_exact=True
    )
    with pytest.raises(InputError, match="another model"):
        recognizer.adapt(LIVE).stream(resume=tmp_path / "state")


def test_online_adaptation_in_a_stream_is_that_of_adapt(recognizer):
    stream = recognizer.stream(adapt=True)
    run(stream, LIVE.samples, LIVE.times)
    expected = recognizer.adapt(replace(LIVE, labels=None), "online").model.emission.means
    np.testing.assert_allclose(
        stream.adapted().model.emission.means.detach(), expected.detach(), atol=1e-2
    )


def test_data_frames_are_matched_by_name(recognizer):
    table = frame(LIVE).iloc[:, ::-1]
    stream = recognizer.stream()
    answers = [stream.push(table.iloc[a:b]) for a, b in ((0, 1), (1, 1), (1, 900), (900, 2000))]
    expected = run(recognizer.stream(), LIVE.samples, LIVE.times)
    pd.testing.assert_frame_equal(
        pd.concat([*answers, stream.flush()], ignore_index=True), expected
    )


def test_bad_pushes(recognizer):
    with pytest.raises(InputError, match=r"expected \[sample, 6\]"):
        recognizer.stream().push(np.zeros((5, 3)))
    with pytest.raises(InputError, match="delay must be between"):
        recognizer.stream(0.5)


def through_the_command(harhmm, monkeypatch, text, size, *arguments):
    source = io.BytesIO(text.encode())
    monkeypatch.setattr(
        sys, "stdin", SimpleNamespace(buffer=SimpleNamespace(read1=lambda _: source.read(size)))
    )
    code, out, errors = harhmm("stream", *arguments)
    return code, [json.loads(line) for line in out.splitlines()], errors


def test_the_command_in_any_chunks_and_in_two_sittings(
    harhmm, monkeypatch, recognizer, model_file, tmp_path
):
    table = frame(LIVE).assign(
        time=pd.Timestamp("2024-05-06 07:00") + pd.to_timedelta(LIVE.times, "s").round("ms")
    )
    text = table.to_csv(index=False, sep=";", decimal=",")
    stream = recognizer.stream()
    expected = pd.concat([stream.push(table), stream.flush()]).to_dict("records")
    assert expected[1]["start"] == "2024-05-06T07:00:01.280"
    for size in (997, 10**6):
        assert through_the_command(harhmm, monkeypatch, text, size, model_file)[:2] == (0, expected)
    sittings = [
        through_the_command(
            harhmm,
            monkeypatch,
            part.to_csv(index=False),
            10**6,
            model_file,
            "--state",
            tmp_path / "state",
        )[1]
        for part in (table[:900], table[900:])
    ]
    assert sittings[0] + sittings[1] == expected[:-2]


def test_the_command_keeps_what_came_before_a_bad_line(harhmm, monkeypatch, model_file):
    text = frame(LIVE, labelled=False).to_csv(index=False)
    whole = through_the_command(harhmm, monkeypatch, text, 10**6, model_file)[1]
    code, rows, errors = through_the_command(
        harhmm, monkeypatch, text + "41,a,b,c,d,e,f\n", 10**6, model_file
    )
    assert (code, rows) == (1, whole)
    assert "standard input: line 2002: acc_x holds 'a'" in errors


@pytest.mark.slow
def test_answers_come_while_the_pipe_is_open(model_file):
    command = [sys.executable, "-m", "harhmm", "stream", model_file]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        process.stdin.write(frame(LIVE)[:300].to_csv(index=False))
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["start"] == 0
        process.terminate()
        assert len(process.stdout.readlines()) == 2
        assert process.wait() == 0


def test_long_windows_lengthen_the_default_delay(wearers):
    recognizer = Recognizer.fit(wearers, "lda", features="per_channel", validation=0)
    assert 5 < recognizer.stream().delay < 5.5
