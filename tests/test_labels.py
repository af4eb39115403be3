"""Labels from the tools that people annotate with."""

import json
import re
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from test_reader import CLEAN, TIMES, activities, saved, table

from harhmm import InputError, read_recording, read_recordings
from harhmm._config.read_options import ReadOptions
from harhmm.data import read_all
from harhmm.data._reader import convert
from harhmm.data._reader.labels import label_file
from harhmm.evaluation import plots

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXPECTED = [None] * 50 + ["walk"] * 150 + ["sit"] * 100 + [None] * 100


def elan(header="", **tiers):
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{s}" TIME_VALUE="{s}000"/>' for s in range(9))
    annotation = (
        '<ANNOTATION><ALIGNABLE_ANNOTATION TIME_SLOT_REF1="t{}" TIME_SLOT_REF2="t{}">'
        "<ANNOTATION_VALUE>{}</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION>"
    )
    content = "".join(
        f'<TIER TIER_ID="{name}">{"".join(annotation.format(*row) for row in rows)}</TIER>'
        for name, rows in tiers.items()
    )
    return (
        f'<?xml version="1.0"?><ANNOTATION_DOCUMENT><HEADER TIME_UNITS="milliseconds">{header}'
        f"</HEADER><TIME_ORDER>{slots}</TIME_ORDER>{content}</ANNOTATION_DOCUMENT>"
    )


def studio(export, tasks):
    """Export tasks, each a file with its annotations from the oldest on, as Label Studio does."""
    full, brief = [], []
    for number, (file, marked) in enumerate(tasks, 1):
        data, done = {"csv": f"/data/upload/1/0a1b2c3d-{file}"}, []
        for age, regions in reversed(list(enumerate(marked, 1))):
            values = [
                {"start": a, "end": b, "instant": False, "timeserieslabels": [label]}
                for a, b, label in regions
            ]
            kind = {"from_name": "label", "to_name": "ts", "type": "timeserieslabels"}
            when, key = {"created_at": f"2024-05-0{age}T10:00:00.000000Z"}, 10 * number + age
            done.append({"id": key, "result": [kind | {"value": v} for v in values]} | when)
            label = values if "json" in export else json.dumps(values)
            brief.append(data | when | {"id": number, "annotation_id": key, "label": label})
        skipped = {"id": 99, "result": [], "was_cancelled": True, "created_at": "2025-01-01"}
        full.append({"id": number, "annotations": [*done, skipped], "drafts": done, "data": data})
    if "json" in export:
        return json.dumps(full if export == "json" else brief)
    return pd.DataFrame(brief).to_csv(index=False, sep="," if export == "csv" else "\t")


def labelled(tmp_path, content, times=TIMES["iso"], name="marked", **options):
    """Return the activity of each of 400 samples, and the notes on the label file."""
    path = saved(tmp_path, table().assign(time=times), "walk.csv")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        recording = read_recording(path, labels=saved(tmp_path, content, name), **options)
    texts = (str(note.message) for note in notes)
    return activities(recording), " ".join(text for text in texts if f"{name}: " in text)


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
    "BORIS 8, with variables": (
        "Observation id,Observation date,Description,Observation duration,Observation type,Source,"
        "Time offset (s),Media duration (s),FPS,Activity,Start,Duration,Subject,Behavior,"
        "Behavioral category,Behavior type,Time,Media file name,Image index,Image file path,"
        "Comment\n"
    )
    + "".join(
        f"o,2024-01-02 10:15:02,,5.0,Media file(s),player #1:a.mp4,0,9.000,25.000,pilot,3,7,ann,"
        f"{name},,{edge},{time:.3f},a.mp4,{25 * time},NA,\n"
        for start, end, name in SPANS
        for edge, time in (("START", start), ("STOP", end))
    ),
    "ELAN, in French": (
        "Temps de départ - msec\ttemps de fin - msec\tcorps\n1000\t4000\twalk\n4000\t6000\tsit\n"
    ),
    "ELAN, with durations": (
        '"#file:///a.mp4 -- offset: 0"\n"Begin Time - hh:mm:ss.ms","Duration - hh:mm:ss.ms","a"\n'
        '00:00:01.000,00:00:03.000,"walk"\n00:00:04.000,00:00:02.000,"sit"\n'
    ),
    "Audacity": (
        '1.000000\t4.000000\twalk\n\\\t0.500000\t4.000000\n2.000000\t2.000000\t"tap\n'
        "4.000000\t6.000000\tsit\n7.000000\t8.000000\t\n"
    ),
    "Audacity, decimal commas": "1,000000\t4,000000\twalk\n4,000000\t6,000000\tsit\n",
    "numbers of samples": "start_sample,end_sample,label\n50,200,walk\n200,300,sit\n",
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
@pytest.mark.parametrize("export", ["json", "json-min", "csv", "tsv"])
def test_label_studio_names_the_file_of_each_task(export, notation, tmp_path):
    times, tasks = pd.Series(TIMES[notation]).tolist(), []
    for name, spans in (("ann", SPANS), ("bo", SPANS[:1])):
        saved(tmp_path, table().assign(time=times), f"{name}.csv")
        regions = [(times[50 * a], times[50 * b], label) for a, b, label in spans]
        tasks.append((f"{name}.csv", [[(times[0], times[-1], "old")], regions]))
    saved(tmp_path, studio(export, tasks), f"project-1-at-2024.{export[:4]}")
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


ELAN_FORMATS = {
    "hh:mm:ss.ms": "00:00:{:06.3f}".format,
    "ss.msec": lambda time: str(float(time)),
    "msec": lambda time: str(round(1000 * time)),
    "PAL": lambda time: f"00:00:{int(time):02}:{round(time % 1 * 25):02}",
}


@pytest.mark.parametrize(
    "formats", [chosen for n in range(1, 5) for chosen in combinations(ELAN_FORMATS, n)], ids=str
)
def test_every_choice_in_elans_text_export(formats, tmp_path):
    spans, expected = [(1.2, 4, "7"), (4, 6, "8")], [None] * 60 + ["7"] * 140 + ["8"] * 100
    for before, count, after in [
        (["body", ""], 3, []),
        (["body", "01"], 2, ["walk.eaf", "/videos/walk.eaf"]),
        (["body"], 3, ["what it means"]),
        (None, 3, []),
    ]:
        times = ("Begin Time", "End Time", "Duration")
        rows = [] if before else [[*(f"{t} - {f}" for t in times for f in formats), "body"]]
        for start, end, name in spans:
            times = (start, end, round(end - start, 3))[:count]
            cells = [ELAN_FORMATS[form](time) for time in times for form in formats]
            rows.append([*(before or []), *cells, name, *after])
        text = "".join("\t".join(row) + "\n" for row in rows)
        assert labelled(tmp_path, text, label_tier="Body")[0] == expected + [None] * 100


def test_elans_column_for_each_tier(tmp_path):
    text = (
        "Begin Time - ss.msec\tEnd Time - ss.msec\tPosture\tEvent\n"
        "1.0\t4.0\twalk\t\n3.0\t3.5\t\tclap\n4.0\t6.0\tsit\t\n"
    )
    assert labelled(tmp_path, text, label_tier="Posture") == (EXPECTED, "")
    assert labelled(tmp_path, text, label_columns="Posture=activity") == (EXPECTED, "")
    with pytest.raises(InputError, match=r"Posture, Event overlap.*label_tier"):
        labelled(tmp_path, text)


@pytest.mark.parametrize("line", ["a\t\t{1}\t{2}\t{3}\t{0}\n", '"#{0}"\na\t\t{1}\t{2}\t{3}\n'])
def test_elans_export_of_several_files(line, tmp_path):
    rows = [("walk.eaf", 1.0, 4.0, "walk"), ("b.eaf", 0.0, 8.0, "x"), ("walk.eaf", 4.0, 6.0, "sit")]
    assert labelled(tmp_path, "".join(line.format(*row) for row in rows)) == (EXPECTED, "")


def test_elans_offset_of_the_linked_file(tmp_path):
    link = '<LINKED_FILE_DESCRIPTOR LINK_URL="file:///c:/a%20b/{}.csv" TIME_ORIGIN="{}"/>'.format
    early = [(start - 1, end - 1, name) for start, end, name in SPANS]
    both = link("other", 5000) + link("walk", 1000)
    assert labelled(tmp_path, elan(both, body=early)) == (EXPECTED, "")
    found, notes = labelled(tmp_path, elan(link("other", 1000), body=early))
    assert found == EXPECTED
    assert "is linked to other.csv" in notes
    video = '<MEDIA_DESCRIPTOR MEDIA_URL="a.mp4" TIME_ORIGIN="2500"/>'
    assert "second 2.5 of the video" in labelled(tmp_path, elan(video, body=SPANS))[1]


def test_an_elan_tier_that_refers_to_another(tmp_path):
    child = (
        '<TIER TIER_ID="kind" PARENT_REF="body"><ANNOTATION><REF_ANNOTATION ANNOTATION_ID="a2" '
        'ANNOTATION_REF="a1"><ANNOTATION_VALUE>fast</ANNOTATION_VALUE></REF_ANNOTATION>'
        "</ANNOTATION></TIER></ANNOTATION_DOCUMENT>"
    )
    text = elan(body=SPANS).replace("</ANNOTATION_DOCUMENT>", child)
    text = text.replace(' TIME_SLOT_REF1="t1"', ' ANNOTATION_ID="a1" TIME_SLOT_REF1="t1"')
    assert labelled(tmp_path, text) == (EXPECTED, "")
    fast = [None] * 50 + ["fast"] * 150 + [None] * 200
    assert labelled(tmp_path, text, label_tier="kind") == (fast, "")


def test_label_studios_task_for_another_file_is_refused(tmp_path):
    text = studio("csv", [("walk.take2.csv", [SPANS])])
    with pytest.raises(InputError, match=r"holds walk\.take2\.csv, but not .*'recording=-'"):
        labelled(tmp_path, text, CLEAN.times)
    assert labelled(tmp_path, text, CLEAN.times, label_columns="recording=-") == (EXPECTED, "")


def test_label_studios_cell_may_hold_thousands_of_regions(tmp_path):
    regions = [(n / 500, (n + 1) / 500, "walk") for n in range(4000)]
    assert (
        labelled(tmp_path, studio("csv", [("walk.csv", [regions])]), CLEAN.times)[0]
        == ["walk"] * 400
    )


def day_number(second):
    return f"{45_365 + (10 * 3600 + 25 * 60 + 2 + second) / 86_400:.10f}"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            '"Time","DataCount (samples)","Interval (s)",'
            '"ActivityCode (0=sedentary, 1= standing, 2=stepping)","CumulativeStepCount"',
            "{},10,{},{},0",
        ),
        (
            "sep=;\nTime;Time(approx);Data Count;Event Type;Duration (s);Waking Day;"
            "AbsSumDiffX;Time Upright (s)",
            "{0};2024-03-14 10:25:03;10;{2};{1};1;4739;0.0;",
        ),
    ],
)
def test_activpals_events(header, row, tmp_path):
    rows = [header, row.format(day_number(1), 3.0, 2), row.format(day_number(4), 2.0, 3.1), ""]
    expected = [{"walk": "2", "sit": "3.1"}.get(name) for name in EXPECTED]
    assert labelled(tmp_path, "\n".join(rows)) == (expected, "")
    with pytest.raises(InputError, match="spreadsheet's days, but the recording has none"):
        labelled(tmp_path, "\n".join(rows), CLEAN.times)
    with pytest.raises(InputError, match=r"none of its intervals .* a spreadsheet's days"):
        labelled(tmp_path, "\n".join(rows).replace("45365.", "44365."))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Von;Bis;Was\n1;4;walk\n4;6;sit\n", {"label_columns": "von=start,Bis=end,3=activity"}),
        ("title\nA,B,C\nwalk,3,1\nsit,2,4\n", {"label_columns": "activity,duration,start"}),
        ("9 9 walk 50 200\n9 9 sit 200 300\n", {"label_columns": "-,-,label,start (samples),end"}),
        ("start,end,label,b\n1,4,x,walk\n4,6,y,sit\n", {"label_columns": {"b": "activity"}}),
        ("start,end,label\n1000,4000,walk\n4000,6000,sit\n", {"label_time_unit": "ms"}),
        ("start,length (s),label\n1000,3,walk\n4000,2,sit\n", {"label_time_unit": "ms"}),
        ("time,end,label\n1,4,walk\n4,6,sit\n", {}),
        ("# label,start,end,note\nwalk,1.0,4.0,x\nsit,4.0,6.0,y\n", {}),
        ("walk,1,4\nsit,4,6\n", {}),
        ("start,duration,label\n10:25:03,00:00:03,walk\n10:25:06,00:00:02,sit\n", {}),
        ("date,start,end,label\n14.3.2024,10:25:03,10:25:06,walk\n,10:25:06,10:25:08,sit\n", {}),
        (
            json.dumps([{"a": a, "b": b, "c": c} for a, b, c in SPANS]),
            {"label_columns": ["start", "end", "activity"]},
        ),
    ],
)
def test_any_table_that_holds_the_facts(text, options, tmp_path):
    assert labelled(tmp_path, text, **options) == (EXPECTED, "")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Von,Bis,Was\n1,4,walk\n", {}, "it has Von, Bis, Was.*label_columns"),
        ("Von,Bis,Was\n1,4,walk\n", {"label_columns": "Ab=start"}, "no column 'Ab'"),
        ("1,4,walk\n", {"label_columns": "start,finish,activity"}, "unknown role.*'finish'"),
        ("1,4,walk\n", {"label_columns": "start,end,activity,-"}, "4 names for 3 columns"),
        ("start,end,label\nsoon,later,walk\n", {}, "line 2: cannot read.*label_columns"),
        ("start,end,label\n10:25,10:24,walk\n", {}, "line 2: the end lies before the start"),
        ("2.000000\t2.000000\ttap\n", {}, "label_columns, as 2=-"),
        ("start,end,label\n1000,4000,walk\n", {}, "starts at 1000, read as sec.*label_time_unit"),
        ("date,start,end,label\n2024-03-15,10:25,10:26,a\n", {}, "from 2024-03-14.*at 2024-03-15"),
        ("time,label\n2024-03-13 10:25,walk\n", {}, "none of its intervals lies within"),
        ("subject,start,end,label\na,1,4,x\nb,1,4,y\n", {}, "the option subject"),
        ("1,4,walk\n", {"label_from": "file"}, "either the option labels or label_from"),
    ],
)
def test_a_refusal_names_the_option_that_helps(text, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        labelled(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("start,end,label\n1,4,a\n20,30,b\n", {}, "1 of its 2 intervals lies outside"),
        ("start,end,label\n1,4000,a\n", {}, "most of the labelled time lies outside"),
        ("start,end,label\n1,1.1,a\n", {}, "cover only 1.2% of"),
        ("start,end,label,file\n1,4,a,run.mp4\n", {}, "holds run.mp4, but not"),
        ("start,end,label,subject\n1,4,a,S2\n", {"subject": 1}, "holds S2, but not '1'"),
        ("start,end,label\n1,5,4,5,a\n", {}, "line 2 has more cells"),
        ("start,end,label\n10:25,10:26,a\n", {"label_time_unit": "s"}, "does not apply"),
        ("start,end,label\n00:00:01,00:00:04,a\n", {}, "read as times since the start"),
    ],
)
def test_labels_that_do_not_fit_get_a_note(text, options, note, tmp_path):
    assert note in labelled(tmp_path, text, **options)[1]


def edges(header, row, words=("START", "STOP")):
    rows = (
        row.format(t, name, w) for *times, name in SPANS for t, w in zip(times, words, strict=True)
    )
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (edges("time,activity,event", "{},{},{}"), {}),
        (edges("time,activity,start/stop", "{},{},{}"), {}),
        (
            "start,duration,label\n10:25:03,0:03,walk\n10:25:06,0:02,sit\n",
            {"label_time_unit": "min"},
        ),
        (edges("time,action,activity", "{0},{2},{1}"), {}),
        (edges("time,event,name,type", "{0},{2},{1},manual", ("begin", "end")), {}),
        (edges("time,activity,Phase", "{},{},{}", ("an", "aus")), {"label_columns": "3=status"}),
        ("time,activity,event\n1,walk,START\n4,,STOP\n4,sit,START\n6,Sit.,STOP\n", {}),
        ("Start;Ende;Activity\n1;4;walk\n4;6;sit\n", {"label_columns": "2=end"}),
        ("Start;Ende;Activity\n1;2;walk\n4;5;sit\n6;7;stop\n", {"label_columns": "2=-"}),
        ("n,time,label,confidence,who\n1,1,walk,.9,al\n2,4,sit,.8,al\n3,6,stop,1,bo\n", {}),
        (
            "time,seconds_elapsed,text,millisecond_press_duration\n10:25:03,1.0,walk,80\n"
            "10:25:06,4.0,sit,95\n10:25:08,6.0,stop,70\n",
            {},
        ),
        (
            "start,duration,label\n10:25:03,0:03,walk\n10:25:06,0:02,sit\n",
            {"label_columns": "2=duration (min)"},
        ),
        ("start_frame,end_frame,start_time,end_time,label\n30,120,1,4,walk\n120,180,4,6,sit\n", {}),
        (
            "start_frame,end_frame,label\n50,200,walk\n200,300,sit\n",
            {"label_columns": "1=start (samples)"},
        ),
        (
            "Time,Interval (s),ActivityCode\r\n# a comment\r\n#2024-03-14 10:25:03#,3,walk\r\n"
            '"#2024-03-14 10:25:06#",2,sit\r\n',
            {},
        ),
    ],
)
def test_labels_end_where_their_table_says(text, options, tmp_path):
    assert labelled(tmp_path, text, **options) == (EXPECTED, "")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Start;Ende;Activity\n1;4;walk\n5;6;sit\n", "Ende is not read.*as 2=end"),
        ("Start;Ende;Activity\n1;4,5;walk\n", "as 2=end"),
        ("Start;Activity;Zeit bis\n10:25:03;walk;10:25:04\n10:25:06;sit;10:25:07\n", "as 3=end"),
        ("start,seconds,label\n3,1,walk\n6,2,sit\n", "as 2=duration"),
        (edges("time,activity,event", "{},{},{}", ("on", "off")), "as 3=status"),
        (edges("time,activity,state", "{},{},{}", (1, 0)), "as 3=status"),
        (edges("time,event,what", "{0},{2},{1}"), "only starts and stops.*as 3=activity"),
        ("time,label,event\n1,walk,START\n4,wlak,STOP\n", "2 start or stop rows without.*line 2"),
    ],
)
def test_marks_that_may_end_earlier_get_a_note(text, note, tmp_path):
    assert re.search(note, labelled(tmp_path, text)[1])


@pytest.mark.parametrize("notation", ["seconds", "iso", "ms since boot"])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("start,end,label\n0:01,0:04,walk\n0:04,0:00:06,sit\n", {"label_time_unit": "min"}),
        ("start (mm:ss),duration,label\n0:01,0:03,walk\n0:04,0:02,sit\n", {}),
        (
            "startFrame,endFrame,label\n30,120,walk\n120,180,sit\n",
            {"label_columns": "1=start (30 fps)"},
        ),
    ],
)
def test_the_times_of_a_video(text, options, notation, tmp_path):
    assert labelled(tmp_path, text, TIMES[notation], **options) == (EXPECTED, "")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("start,end,label\n0:01,0:04,a\n", {}, "line 2: 0:01 may be minutes.*label_time_unit"),
        ("start,duration,label\n1,0:04,a\n", {}, r"label_columns, as '2=duration \(min\)'"),
        ("start_frame,end_frame,label\n1,4,a\n", {}, r"label_columns, as '1=start \(30 fps\)'"),
        ("start,end_frame_index,label\n1,4,a\n", {}, "end_frame_index counts frames"),
        ("start,end,label\n1,4,a\n", {"label_columns": "1=start (0 fps)"}, "unknown unit"),
        ("start,end_sample,label\n1,4,a\n", {}, "only some of its times in samples"),
        ("time,label,x\n1,a,p\n2,b,q\n", {"label_columns": "x=status"}, "needs START and STOP"),
        ("time,duration,label\n#1,3,a\n", {}, "like line 2, with '#1', is a comment"),
    ],
)
def test_what_is_unclear_is_refused(text, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        labelled(tmp_path, text, CLEAN.times, **options)


def test_hours_and_minutes(tmp_path):
    expected, seconds = [None] + ["a"] * 3 + [None] * 396, 600 * np.arange(400)
    text = "start,end,label\n0:10,0:40,a\n"
    assert labelled(tmp_path, text, seconds, time_unit="s", label_time_unit="h")[0] == expected
    times = every_ten_minutes("2024-03-14 10:00")
    for length, options in (("0:30", {}), ("30", {"label_time_unit": "min"})):
        text = f"start,duration,label\n10:10,{length},a\n"
        assert labelled(tmp_path, text, times, **options)[0] == expected


@pytest.mark.parametrize("names", [("a01", "a02"), ("class1", "class2"), ("1", "2"), ("p1", "p2")])
def test_a_folders_number_is_part_of_the_activity(names, tmp_path):
    for name in names:
        saved(tmp_path, table(), f"{name}/kid1.csv")
    found = [(*r.activities, r.subject) for r in read_recordings(tmp_path, label_from="folder")]
    assert found == [(name, "kid1") for name in names]


def test_a_files_number_is_a_take_unless_it_makes_a_code(tmp_path):
    for name in ("a01", "class_2"):
        path = saved(tmp_path, table(), f"{name}.csv")
        assert read_recording(path, label_from="file").activities == (name,)
    path = saved(tmp_path, table(), "fall2.csv")
    with pytest.warns(UserWarning, match="read as a take") as notes:
        assert read_recording(path, label_from="file").activities == ("fall",)
    pattern = re.search("label_from='(.*)'", " ".join(str(note.message) for note in notes))[1]
    assert read_recording(path, label_from=pattern).activities == ("fall2",)


def test_a_shared_file_without_labels_for_one_recording_gets_a_note(tmp_path):
    for name in ("ann/a.1.csv", "ann/a.2.csv", "bo/a.1.csv"):
        saved(tmp_path, table(), name)
    saved(tmp_path, "file,start,end,label\nann/a.1.csv,1,4,x\nbo/a.1.csv,1,4,y\n", "labels.csv")
    with pytest.warns(UserWarning, match=r"has no labels for .*a\.2\.csv"):
        assert [r.activities for r in read_recordings(tmp_path)] == [("x",), (), ("y",)]


def every_ten_minutes(start, zone=None):
    return pd.date_range(start, periods=400, freq="10min", tz=zone)


@pytest.mark.parametrize(
    "text",
    [
        "start,end,label\n22:00,23:00,a\n23:00,07:00,b\n07:00,08:00,c\n",
        "start,end,label\n22:00,23:00,a\n23:00,24:00,b\n00:00,07:00,b\n07:00,08:00,c\n",
        "date,start,end,label\n2024-03-15,07:00,08:00,c\n2024-03-14,22:00,23:00,a\n"
        "2024-03-14,11:00 PM,7:00 AM,b\n",
        "Start date,Start time,End date,End time,label\n14/03/2024,22:00,14/03/2024,23:00,a\n"
        "14/03/2024,23:00,15/03/2024,07:00,b\n15/03/2024,07:00,15/03/2024,08:00,c\n",
    ],
)
def test_a_diary_over_midnight(text, tmp_path):
    found, _ = labelled(tmp_path, text, every_ten_minutes("2024-03-14 21:00"))
    assert found == [None] * 6 + ["a"] * 6 + ["b"] * 48 + ["c"] * 6 + [None] * 334


@pytest.mark.parametrize("clock", ["unix", "zoned", "local"])
@pytest.mark.parametrize(
    "row",
    [
        "2024-03-31 10:00,2024-03-31 12:00",
        "2024-03-31 08:00Z,2024-03-31 10:00Z",
        "1711872000,1711879200",
    ],
)
def test_labels_follow_the_time_zone_into_summer_time(clock, row, tmp_path):
    utc = every_ten_minutes("2024-03-30 23:00", "UTC")
    times = {
        "unix": 1_711_839_600 + 600 * np.arange(400),
        "zoned": utc,
        "local": every_ten_minutes("2024-03-31 00:00"),
    }[clock]
    text, options = f"start,end,label\n{row},a\n", {"time_unit": "s"} if clock == "unix" else {}
    expected = [None] * 54 + ["a"] * 12 + [None] * 334
    assert labelled(tmp_path, text, times, time_zone="Europe/Berlin", **options) == (expected, "")
    if clock != "zoned" and ("Z" in row or ":" not in row) == (clock == "local"):
        assert "time_zone" in labelled(tmp_path, text, times, **options)[1]


def test_pieces_of_a_long_recording_get_the_same_labels(tmp_path, monkeypatch):
    monkeypatch.setattr(convert, "PIECE_VALUES", 1000)
    path = saved(tmp_path, pd.concat([table()] * 20).assign(time=np.arange(8000) / 50))
    labels = saved(tmp_path, "start_sample,end_sample,label\n7000,7900,a\n", "marked")
    pieces = list(next(read_all(path, ReadOptions(labels=labels), whole=False)))
    assert len(pieces) > 1
    found = np.concatenate([piece.labels for piece in pieces])
    assert np.flatnonzero(found == 0).tolist() == list(range(7000, 7900))


@pytest.mark.parametrize(
    ("label_from", "paths"),
    [
        ("file", ["sit.take1.csv", "walk_2.csv"]),
        ("folder", ["sit/ann.csv", "walk/ann.csv"]),
        ("_([a-z]+)_", ["ann_sit_1.csv", "bo_walk_1.csv"]),
    ],
)
def test_labels_from_the_path(label_from, paths, tmp_path):
    for path in paths:
        saved(tmp_path, table(labelled=True), f"{path}")
    found = [activities(r) for r in read_recordings(tmp_path, label_from=label_from)]
    assert found == [["sit"] * 400, ["walk"] * 400]
    subjects = {r.subject for r in read_recordings(tmp_path, label_from=label_from)}
    assert not subjects & {name for names in found for name in names}
    with pytest.raises(InputError, match="label_from=jog finds no activity"):
        read_recording(tmp_path / paths[0], label_from="jog")


def test_the_label_of_a_file_for_each_sensor_names_no_sensor(tmp_path):
    for sensor in ("acc", "gyro"):
        saved(tmp_path, table().filter(regex=f"time|{sensor}"), f"walk/run_{sensor}.csv")
    assert read_recording(tmp_path / "walk", label_from="file").activities == ("run",)
    assert read_recording(tmp_path / "walk", label_from="folder").activities == ("walk",)


def test_options_for_a_label_file_are_not_ignored_without_one():
    with pytest.warns(UserWarning, match="label_columns does not apply"):
        read_recording(table(), label_columns="start,end,activity")
    with pytest.raises(InputError, match="no path for the option label_from"):
        read_recording(table(), label_from="file")


def test_too_many_lines_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(label_file, "MAX_LINES", 2)
    with pytest.raises(InputError, match="more than 2 lines"):
        labelled(tmp_path, "1,4,walk\n" * 3)


def test_the_plot_of_a_signal_keeps_its_peaks_and_shows_its_labels():
    samples, times = np.zeros((100_000, 6), np.float32), np.arange(100_000) * 6.0
    samples[54_321, 0], labels = 9, np.where(times < 36_000, 0, -1)
    week = replace(CLEAN, samples=samples, times=times, rate_hz=1 / 6, labels=labels)
    bands, acc, gyro = plots.signal(week).axes
    assert len(heights := acc.lines[0].get_ydata()) < 10_000
    assert np.nanmax(heights) == 9
    assert bands.collections[0].get_paths()[0].get_extents().intervalx.tolist() == [0, 10]
    assert "6% labelled" in gyro.get_xlabel()
    assert "no labels" in plots.signal(replace(CLEAN, labels=None)).axes[1].get_xlabel()
