"""Turn a command's arguments into its model, its class weights and its recordings."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from harhmm._config.read_options import ReadOptions
from harhmm._config.targets import imported
from harhmm._errors import InputError
from harhmm._io.progress import progress
from harhmm.cli._advice import with_command
from harhmm.cli._arguments import read_options
from harhmm.cli._process import report
from harhmm.data import KnownLayout, Recording, SessionReader, sessions

if TYPE_CHECKING:
    from harhmm.recognizer import Pipeline


def load_model(arguments: Namespace) -> "Pipeline":
    """Open the model, and move it to the device that the arguments name."""
    from harhmm.recognizer import load_pipeline

    pipeline, device = (
        load_pipeline(arguments.model, map(imported, arguments.emission)),
        arguments.device,
    )
    try:
        pipeline.hmm.to(device).transitions.owner.sum().item()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch raises all three
        cause = str(error).strip().splitlines()[0].partition(". ")[0]
        raise InputError(f"--device {device}: {cause}") from None
    return pipeline


def pairs_in(given: list[str], flag: str, form: str) -> dict[str, str]:
    """Read the values of a flag that takes a=b,c=d, and may be repeated."""
    pairs = [pair.partition("=") for text in given for pair in text.split(",")]
    if wrong := [name for name, equals, _ in pairs if not equals]:
        raise InputError(f"{flag} takes {form}, not {wrong[0]!r}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def class_weights_in(arguments: Namespace) -> dict[str, float] | None:
    """Read the values of --class-weights."""
    weights = {}
    for name, text in pairs_in(arguments.class_weights, "--class-weights", "NAME=FACTOR").items():
        try:
            weights[name] = float(text)
        except ValueError:
            raise InputError(f"--class-weights: {name} needs a number, not {text!r}") from None
    return weights or None


def for_each_recording(
    arguments: Namespace,
    act: Callable[[Iterator[Recording]], None],
    show: bool,
    known: Sequence[KnownLayout] = (),
    **how: bool,
) -> int:
    """Act on the pieces of each recording. A bad file is reported, and the others go on.

    Returns how many failed, not counting those that the user chose to skip.
    """
    options = ReadOptions(**read_options(arguments))
    found, failures, done = sessions(arguments.files, options.label_from), 0, 0
    reader = SessionReader(found, options, known=known, **how)
    with progress("files", len(found), show and len(found) > 1) as advance:
        for session in found:
            try:
                for pieces in reader.read(session):
                    act(pieces)
                    done += 1
            except InputError as error:
                report(
                    "note" if options.skip_unreadable else "error",
                    with_command(error, arguments.typed),
                )
                failures += not options.skip_unreadable
            advance()
    if not done and not failures:
        raise InputError(f"{', '.join(arguments.files)}: holds no file with sensor samples")
    return failures
