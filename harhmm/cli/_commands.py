"""What each command does. Torch is imported only by those that need it."""

import json
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from dataclasses import fields
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from harhmm._errors import InputError, require_choice
from harhmm._files import replacing
from harhmm._options import ReadOptions
from harhmm._progress import print_table, progress
from harhmm.cli._main import report
from harhmm.cli._stdin import arriving
from harhmm.data._reading import describe, read_session
from harhmm.data._sessions import Session, sessions
from harhmm.data._writing import write_csv

if TYPE_CHECKING:
    from harhmm.recognizer._pipeline import Pipeline


def _options(arguments: Namespace) -> dict[str, Any]:
    return {option.name: getattr(arguments, option.name) for option in fields(ReadOptions)}


def _load(arguments: Namespace) -> "Pipeline":
    from harhmm.models._spec import imported
    from harhmm.recognizer._model_file import load

    return load(arguments.model, map(imported, arguments.emission))


def _refuse_overwriting(out: str, inputs: list[Any]) -> None:
    if Path(out).is_file() and any(
        path and Path(path).exists() and Path(path).samefile(out) for path in inputs
    ):
        raise InputError(f"{out}: is an input too; write to another file")


def _for_each(files: list[str], act: Callable[[Session], None], show: bool) -> int:
    """A bad file is reported, and the others go on. Returns how many failed."""
    found, failures = sessions(files), 0
    with progress("files", len(found), show and len(found) > 1) as advance:
        for session in found:
            try:
                act(session)
            except InputError as error:
                report("error", error)
                failures += 1
            advance()
    return failures


def inspect(arguments: Namespace) -> None:
    options = ReadOptions(**_options(arguments))

    def show(session: Session) -> None:
        for facts in map(describe, read_session(session, options, whole=False)):
            if arguments.json:
                print(json.dumps(facts))
                continue
            gaps = [f"{gap['start']} to {gap['end']}" for gap in facts["gaps"]]
            length = timedelta(seconds=round(facts["duration_s"]))
            print_table(
                facts["file"],
                {
                    "subject": facts["subject"],
                    "samples": f"{facts['n_samples']:,} at {facts['rate_hz']:g} Hz",
                    "time": f"{facts['start']} to {facts['end']} ({length})",
                    "channels": ", ".join(
                        f"{name} ({unit or 'unit unknown'})"
                        for name, unit in facts["units"].items()
                    ),
                    "gaps": "; ".join(gaps[:5]) + f"; and {len(gaps) - 5} more" * (len(gaps) > 5)
                    or "none",
                    "activities": ", ".join(facts["activities"]) or "none",
                },
            )

    if _for_each(arguments.files, show, show=False):
        sys.exit(1)


def predict(arguments: Namespace) -> None:
    from harhmm.recognizer._timeline import seconds_by_activity

    _refuse_overwriting(arguments.out, [*arguments.files, arguments.model])
    if arguments.plot:
        require_choice(
            "kind of image", Path(arguments.plot).suffix.lower(), (".png", ".svg", ".pdf")
        )
    pipeline = _load(arguments)
    options = ReadOptions(**_options(arguments))
    results, totals = [], Counter[str]()

    def decode(session: Session) -> None:
        drawn = bool(arguments.plot)
        for pieces in read_session(session, options, whole=drawn, labelled=drawn):
            kept = list(pieces) if drawn else None
            results.append(pipeline.decode_pieces(kept or pieces, arguments.unknown))
            totals.update(
                seconds_by_activity(pipeline.extractor, pipeline.activities, *results[-1])
            )
            if kept:
                segments = pipeline.timeline(results[-1:], by_window=False)
                _draw(segments, kept[0], Path(arguments.plot), len(results))

    failures = _for_each(arguments.files, decode, show=True)
    if results or not failures:
        write_csv(
            pipeline.timeline(results, arguments.windows, named=bool(failures)), arguments.out
        )
        whole = sum(totals.values())
        print_table(
            "Time in each activity",
            {
                name: f"{timedelta(seconds=round(s))}  {100 * s / whole:5.1f}%"
                for name, s in totals.most_common()
            },
        )
        print(f"Written: {arguments.out}")
    if failures:
        sys.exit(1)


def _draw(segments: pd.DataFrame, recording: Any, path: Path, number: int) -> None:
    from harhmm.evaluation import plots

    with replacing(path if number == 1 else path.with_stem(f"{path.stem}_{number}")) as draft:
        plots.timeline(segments, recording).savefig(draft, dpi=150, format=path.suffix[1:].lower())


def adapt(arguments: Namespace) -> None:
    from harhmm.recognizer import Recognizer

    _refuse_overwriting(arguments.out, arguments.files)
    changes = {} if arguments.prior_weight is None else {"prior_weight": arguments.prior_weight}
    general = Recognizer(_load(arguments))
    personal = general.adapt(
        arguments.files,
        arguments.method,
        community=arguments.community,
        read_options=_options(arguments),
        **changes,
    )
    personal.save(arguments.out)
    print(f"Written: {arguments.out}")


def stream(arguments: Namespace) -> None:
    from harhmm.data._reader.live import live_rows
    from harhmm.recognizer import Recognizer

    state = arguments.state
    options = ReadOptions(**_options(arguments))
    resume = state if state and Path(state).exists() else None
    live = Recognizer(_load(arguments)).stream(
        arguments.delay,
        rate_hz=options.rate_hz,
        adapt=arguments.adapt,
        unknown=arguments.unknown,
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
        for rows in live_rows(arriving(), options):
            emit(live.push(rows))
    except InputError:
        finish()  # what came before the fault is not lost
        raise
    finish()


def smooth(arguments: Namespace) -> None:
    from harhmm.recognizer import _smoothing

    _refuse_overwriting(arguments.out, [arguments.scores, arguments.labels, arguments.confusion])
    table = _smoothing.smooth(
        arguments.scores,
        labels=arguments.labels,
        confusion=arguments.confusion,
        decoder=arguments.decoder,
    )
    write_csv(table, arguments.out)
    print(f"Written: {arguments.out} ({len(table):,} rows)")
