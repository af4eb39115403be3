"""Labels from the tools that people annotate with."""

import json

import pandas as pd
import pytest
from test_reader import TIMES, activities, saved, table

from harhmm import InputError, read_recording, read_recordings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXPECTED = [None] * 50 + ["walk"] * 150 + ["sit"] * 100 + [None] * 100


def elan(**tiers):
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{s}" TIME_VALUE="{s}000"/>' for s in range(9))
    annotation = (
        '<ANNOTATION><ALIGNABLE_ANNOTATION TIME_SLOT_REF1="t{}" TIME_SLOT_REF2="t{}">'
        "<ANNOTATION_VALUE>{}</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION>"
    )
    content = "".join(
        f'<TIER TIER_ID="{name}">{"".join(annotation.format(*row) for row in rows)}</TIER>'
        for name, rows in tiers.items()
    )
    return f'<?xml version="1.0"?><ANNOTATION_DOCUMENT>{slots}{content}</ANNOTATION_DOCUMENT>'


SPANS = [(1, 4, "walk"), (4, 6, "sit")]
FROM_THE_START = {
    "BORIS, aggregated": (
        "Observation id\tStart time\tSubject\tBehavior\tBehavior type\tStart (s)\tStop (s)\n"
        "o1\t2000-01-01T00:00:00\tNo focal subject\twalk\tSTATE\t1.0\t4.0\n"
        "o1\t2000-01-01T00:00:00\tNo focal subject\tcough\tPOINT\t2.0\t2.0\n"
        "o1\t2000-01-01T00:00:00\tNo focal subject\tsit\tSTATE\t4.0\t6.0\n"
    ),
    "BORIS, events": (
        "Observation id,o1\nTime offset (s),0.0\n,\nTime,Subject,Behavior,Status\n"
        "1.0,a,walk,START\n2.0,a,cough,POINT\n4.0,a,sit,START\n4.0,a,walk,STOP\n6.0,a,sit,STOP\n"
    ),
    "BORIS 8, events": (
        "Observation id,Time offset (s),Behavior,Behavior type,Time\no,0,walk,START,1.0\n"
        "o,0,walk,STOP,4.0\no,0,sit,START,4.0\no,0,sit,STOP,6.0\n"
    ),
    "ELAN": elan(activity=SPANS),
    "ELAN, text": "act\tann\t1.0\t4.0\t3.0\twalk\nact\tann\t4.0\t6.0\t2.0\tsit\n",
    "marks": "seconds_elapsed,text\n1.0,walk\n4.0,sit\n6.0,stop\n",
    "edges": "time (s);event\n1,0;start walk\n4,0;stop walk\n4,0;sit_start\n6,0;sit_end\n",
    "durations": "onset (ms),duration (ms),label\n1000,3000,walk\n4000,2000,sit\n",
}


@pytest.mark.parametrize("notation", ["epoch ms", "iso", "ms since boot"])
@pytest.mark.parametrize("tool", FROM_THE_START)
def test_seconds_since_the_start(tool, notation, tmp_path):
    path = saved(tmp_path, table().assign(time=TIMES[notation]))
    labels = saved(tmp_path, FROM_THE_START[tool], "marked")
    assert activities(read_recording(path, labels=labels)) == EXPECTED


@pytest.mark.parametrize("notation", ["seconds", "epoch ms", "iso"])
@pytest.mark.parametrize("export", ["json", "json-min", "csv"])
def test_label_studio_names_the_file_of_each_task(export, notation, tmp_path):
    times, tasks = pd.Series(TIMES[notation]).tolist(), []
    for name, spans in (("ann", SPANS), ("bo", SPANS[:1])):
        saved(tmp_path, table().assign(time=times), f"{name}.csv")
        values = [
            {"start": times[50 * a], "end": times[50 * b], "timeserieslabels": [label]}
            for a, b, label in spans
        ]
        data = {"csv": f"/data/upload/1/0a1b2c3d-{name}.csv"}
        full = {"data": data, "annotations": [{"result": [{"value": v} for v in values]}]}
        brief = data | {"label": json.dumps(values) if export == "csv" else values}
        tasks.append(full if export == "json" else brief)
    content = pd.DataFrame(tasks) if export == "csv" else json.dumps(tasks)
    saved(tmp_path, content, f"project-1-at-2024.{export[:4]}")
    found = [activities(recording) for recording in read_recordings(tmp_path)]
    assert found == [EXPECTED, EXPECTED[:200] + [None] * 200]


def test_sensor_loggers_marks_hold_until_the_next(tmp_path):
    times = TIMES["epoch ns"]
    saved(tmp_path, table().assign(time=times), "WristMotion.csv")
    saved(tmp_path, table().assign(time=times), "Headphone.csv")
    marks = pd.DataFrame(
        {"time": times[[50, 200]], "seconds_elapsed": [1, 4], "text": ["walk", "sit"]}
    )
    saved(tmp_path, marks, "Annotation.csv")
    expected = EXPECTED[:200] + ["sit"] * 200
    assert [activities(recording) for recording in read_recordings(tmp_path)] == [expected] * 2


def test_tiers_that_overlap_need_a_choice(tmp_path):
    path = saved(tmp_path, table(), "walk.csv")
    saved(tmp_path, elan(body=SPANS, speech=[(0, 3, "hello")]), "walk.eaf")
    with pytest.raises(InputError, match=r"walk\.eaf: its tiers body, speech overlap.*label_tier"):
        read_recording(path)
    assert activities(read_recording(path, label_tier="body")) == EXPECTED


@pytest.mark.parametrize("cell", ["#DIV/0!", "inf"])
def test_a_mark_without_a_proper_time_is_an_error(cell, tmp_path):
    labels = saved(tmp_path, f"time,activity\n# a comment\n{cell},walk\n4,sit\n", "marked")
    with pytest.raises(InputError, match="marked: line 3: "):
        read_recording(saved(tmp_path, table()), labels=labels)
