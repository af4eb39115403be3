"""What each command does. Torch is imported only by those that need it."""

import json
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from harhmm._config.read_options import ReadOptions
from harhmm._config.settings import presets
from harhmm._errors import InputError, first_few, require_choice
from harhmm._io.files import refuse_overwriting, replacing, write_text
from harhmm._io.progress import print_table
from harhmm._types import Array
from harhmm.cli._arguments import read_options
from harhmm.cli._inputs import class_weights_in, for_each_recording, load_model, pairs_in
from harhmm.cli._outputs import inputs_of
from harhmm.cli._process import arriving, report
from harhmm.data import (
    KnownLayout,
    Recording,
    as_in_file,
    datasets,
    describe,
    label_studio_task,
    matching_subjects,
    natural_order,
    read_corpus,
    write_csv,
    write_eaf,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _show(facts: dict[str, Any]) -> None:
    gaps = [f"{gap['start']} to {gap['end']}" for gap in facts["gaps"]]
    length = timedelta(seconds=round(facts["duration_s"]))
    channels = (f"{name} ({unit or 'unit unknown'})" for name, unit in facts["units"].items())
    print_table(
        facts["file"],
        {
            "subject": f"{facts['subject']} (from {facts['subject_from']})",
            "samples": f"{facts['n_samples']:,} at {facts['rate_hz']:g} Hz",
            "time": f"{facts['start']} to {facts['end']} ({length})",
            "channels": ", ".join(channels),
            "gaps": first_few(gaps, 5, "; ") or "none",
            **{f"no {sensor}": f"for {s:,.1f} s" for sensor, s in facts["missing_s"].items()},
            "activities": ", ".join(facts["activities"]) or "none",
        },
    )
    if "plot" in facts:
        print(f"Written: {facts['plot']}")


def _numbered(path: Path, number: int) -> Path:
    return path if number == 1 else path.with_stem(f"{path.stem}_{number}")


def _save_figure(figure: "Figure", path: Path, number: int) -> Path:
    """Write the figure of the recording with this number, from 1, and return its file."""
    with replacing(numbered := _numbered(path, number)) as draft:
        figure.savefig(draft, dpi=150, format=path.suffix[1:].lower())
    return numbered


def inspect(arguments: Namespace) -> None:
    numbers = count(1)

    def show(pieces: Iterator[Recording]) -> None:
        kept = list(pieces) if arguments.plot else []
        facts = describe(kept or pieces)
        if kept:
            from harhmm.evaluation import plots

            image = _save_figure(plots.signal(kept[0]), Path(arguments.plot), next(numbers))
            facts["plot"] = str(image)
        print(json.dumps(facts)) if arguments.json else _show(facts)

    if for_each_recording(arguments, show, show=False, whole=bool(arguments.plot)):
        sys.exit(1)


def predict(arguments: Namespace) -> None:
    from harhmm.recognizer import seconds_by_activity

    pipeline = load_model(arguments).answering(class_weights_in(arguments), arguments.probabilities)
    results, totals, drawn = [], Counter[str](), bool(arguments.plot)
    unworn = arguments.unworn or bool(arguments.summary)

    def decode(pieces: Iterator[Recording]) -> None:
        kept = list(pieces) if drawn else None
        results.append(pipeline.decode_pieces(kept or pieces, arguments.unknown, unworn))
        totals.update(seconds_by_activity(pipeline.extractor, pipeline.activities, *results[-1]))
        if kept:
            from harhmm.evaluation import plots

            segments = pipeline.timeline(results[-1:], by_window=False)
            _save_figure(plots.timeline(segments, kept[0]), Path(arguments.plot), len(results))

    known = pipeline.extractor.known_layouts
    failures = for_each_recording(
        arguments, decode, show=True, known=known, whole=drawn, labelled=drawn
    )
    if results:
        by_window = arguments.windows or arguments.probabilities
        write_csv(pipeline.timeline(results, by_window, named=bool(failures)), arguments.out)
    if results and arguments.out:
        whole = sum(totals.values())
        print_table(
            "Time in each activity",
            {
                name: f"{timedelta(seconds=round(s))}  {100 * s / whole:5.1f}%"
                for name, s in totals.most_common()
            },
        )
        print(f"Written: {arguments.out}")
    if results and arguments.summary:
        _summarise(pipeline.days(results), pipeline.activities, Path(arguments.summary))
    if failures:
        sys.exit(1)


def _summarise(days: pd.DataFrame, activities: tuple[str, ...], path: Path) -> None:
    from harhmm.evaluation import plot_days
    from harhmm.recognizer import summary

    write_csv(summary(days, activities), path)
    with replacing(image := path.with_suffix(".png")) as draft:
        plot_days(days, activities).savefig(draft, dpi=150, format="png")
    print(f"Written: {path} and {image}")


def _labelled(
    arguments: Namespace, known: Sequence[KnownLayout]
) -> tuple[Iterable[Recording], dict[str, Any]]:
    """Read the files or the public data set to score, and describe them as a `data` section."""
    files, name = arguments.files, arguments.dataset
    if files[0] in set(presets("data")) - {"table"} and not Path(files[0]).exists():
        files, name = files[1:], files[0]
    paths = [str(Path(file).resolve()) for file in files]
    source = {"data._target_": name or "table", "data.path": " ".join(paths)}
    if name is None:
        return read_corpus(files, ReadOptions(**read_options(arguments)), known), source
    if files[1:] or ReadOptions(**read_options(arguments)) != ReadOptions():
        raise InputError(f"the data set {name} takes one path, and no options for reading")
    return getattr(datasets, name)(*files), source


def evaluate(arguments: Namespace) -> None:
    from harhmm.evaluation import RunFolder, evaluation_sections, page, write_predictions
    from harhmm.recognizer import Recognizer

    rename = pairs_in(arguments.rename, "--rename", "OLD=NEW")
    if arguments.probabilities and not arguments.out:
        raise InputError("--probabilities needs --out, the folder for predictions.csv")
    if (out := arguments.out and Path(arguments.out)) and RunFolder(out).holds_training:
        raise InputError(f"{out}: is the folder of a training; write to another")
    pipeline = load_model(arguments)
    recordings, source = _labelled(arguments, pipeline.extractor.known_layouts)
    if arguments.subjects:
        recordings = list(recordings)
        everyone = natural_order(recording.subject for recording in recordings)
        wanted = matching_subjects(arguments.subjects.split(","), everyone, "--subjects")
        recordings = [recording for recording in recordings if recording.subject in wanted]
    evaluation = Recognizer(pipeline).evaluate(
        recordings,
        rename=rename,
        target=arguments.target,
        probabilities=arguments.probabilities,
        class_weights=class_weights_in(arguments),
    )
    print_table(title := f"{arguments.model} on {', '.join(arguments.files)}", evaluation.summary())
    if not out:
        return
    # `compare` keeps evaluations apart that differ in any of these.
    choices = {"model": arguments.model, "rename": ",".join(arguments.rename), **source}
    choices |= {f"data.{key}": str(value) for key, value in read_options(arguments).items()}
    if arguments.class_weights:
        choices["class_weights"] = ",".join(arguments.class_weights)
    if arguments.subjects:
        choices["data.subjects"] = ",".join(natural_order(wanted))
    with RunFolder(out).claimed({"command": sys.argv, "choices": choices}):
        write_predictions(evaluation, out / "predictions.csv")
        write_text(out / "report.html", page(title, evaluation_sections(evaluation)))
        write_text(out / "metrics.json", json.dumps(evaluation.metrics, indent=1, allow_nan=False))
    print(f"Results: {out} (open report.html)")


def compare(arguments: Namespace) -> None:
    from harhmm.evaluation import Comparison

    first, *others = map(Path, arguments.runs)
    is_sweep = not others and not (first / "metrics.json").exists()
    Comparison(arguments.runs).report(arguments.out or (first if is_sweep else Path()))


class _Aligned(NamedTuple):
    recording: Recording
    segments: pd.DataFrame
    starts: Array  # seconds
    ends: Array


def _write_aligned(aligned: list[_Aligned], arguments: Namespace) -> list[Path]:
    """Write one table or one list of tasks for all recordings; for ELAN, a file for each."""
    out = Path(arguments.out)
    if out.suffix.lower() == ".eaf":
        files = [_numbered(out, number) for number in range(1, len(aligned) + 1)]
        refuse_overwriting(files, inputs_of(arguments, files))
        for file, (recording, segments, starts, ends) in zip(files, aligned, strict=True):
            write_eaf(segments, starts - recording.times[0], ends - recording.times[0], file)
            if len(files) > 1:
                print(f"{file}: {recording.name}")
        return files
    if out.suffix.lower() == ".json":
        tasks = [
            label_studio_task(
                segments.assign(start=as_in_file(one, starts), end=as_in_file(one, ends)),
                Path(one.name).name,
            )
            for one, segments, starts, ends in aligned
        ]
        write_text(out, json.dumps(tasks, indent=1, default=str))
    else:
        table = pd.concat(one.segments.assign(recording=one.recording.name) for one in aligned)
        write_csv(table if len(aligned) > 1 else table.drop(columns="recording"), out)
    return [out]


def align(arguments: Namespace) -> None:
    from harhmm import recognizer

    pipeline, out = load_model(arguments), Path(arguments.out)
    require_choice("ending of --out", out.suffix.lower(), (".csv", ".eaf", ".json"))
    options, known = ReadOptions(**read_options(arguments)), pipeline.extractor.known_layouts
    aligned = []
    for recording in read_corpus(arguments.files, options, known):
        starts, ends, decoded = recognizer.align(pipeline, recording)
        segments = recognizer.table(recording.clock, pipeline.activities, starts, ends, decoded)
        aligned.append(_Aligned(recording, segments, starts, ends))
    written = _write_aligned(aligned, arguments)
    for number, one in enumerate(aligned if arguments.plot else (), 1):
        from harhmm.evaluation import plots

        _save_figure(plots.timeline(one.segments, one.recording), Path(arguments.plot), number)
    confidence = pd.concat(one.segments["confidence"] for one in aligned)
    doubtful = int((confidence < 0.8).sum())
    print(f"{len(confidence)} model-labelled segments, {doubtful} with a confidence below 0.8")
    print(f"Written: {', '.join(map(str, written))}")


def adapt(arguments: Namespace) -> None:
    from harhmm.recognizer import Recognizer

    changes = {} if arguments.prior_weight is None else {"prior_weight": arguments.prior_weight}
    general = Recognizer(load_model(arguments))
    personal = general.adapt(
        arguments.files,
        arguments.method,
        community=arguments.community,
        read_options=read_options(arguments),
        **changes,
    )
    personal.save(arguments.out)
    print(f"Written: {arguments.out}")


def export(arguments: Namespace) -> None:
    from harhmm.recognizer import Recognizer

    recognizer, weights = Recognizer(load_model(arguments)), class_weights_in(arguments)
    recognizer.export(arguments.out, streaming=arguments.streaming, class_weights=weights)
    print(f"Written: {arguments.out} ({Path(arguments.out).stat().st_size / 1e6:.2f} MB)")


def stream(arguments: Namespace) -> None:
    from harhmm.data import live_rows
    from harhmm.recognizer import Recognizer

    state = arguments.state
    options = ReadOptions(**read_options(arguments))
    resume = state if state and Path(state).exists() else None
    pipeline = load_model(arguments)
    live = Recognizer(pipeline).stream(
        arguments.delay,
        rate_hz=options.rate_hz,
        adapt=arguments.adapt,
        unknown=arguments.unknown,
        probabilities=arguments.probabilities,
        class_weights=class_weights_in(arguments),
        resume=resume,
    )
    report("note", f"each answer comes within {live.delay:.2f} s")

    def emit(table: pd.DataFrame) -> None:
        sys.stdout.writelines(json.dumps(row) + "\n" for row in table.to_dict("records"))
        sys.stdout.flush()

    def finish() -> None:
        if state:
            live.save(state)
        else:
            emit(live.flush())

    try:
        for rows in live_rows(arriving(), options, pipeline.extractor.known_layouts):
            emit(live.push(rows))
    except InputError:
        finish()  # what came before the fault is not lost
        raise
    finish()


def smooth(arguments: Namespace) -> None:
    from harhmm import recognizer

    table = recognizer.smooth(
        arguments.scores,
        labels=arguments.labels,
        confusion=arguments.confusion,
        decoder=arguments.decoder,
    )
    write_csv(table, arguments.out)
    print(f"Written: {arguments.out} ({len(table):,} rows)")


def check(arguments: Namespace) -> None:
    from harhmm import experiments

    command = [sys.executable, "-m", *arguments.typed]
    if not experiments.check(arguments.device, arguments.devices, command):
        sys.exit(1)
