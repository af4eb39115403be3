"""Check what a command is about to write, before it does any work."""

from argparse import Namespace
from pathlib import Path

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, require_choice
from harhmm._io.files import refuse_overwriting
from harhmm.cli._arguments import read_options
from harhmm.data import input_files


def _outputs(arguments: Namespace) -> list[Path]:
    """List the files that the command's arguments ask for."""
    given = {
        key: Path(value)
        for key in ("out", "plot", "summary", "state")
        if (value := vars(arguments).get(key))
    }
    if "plot" in given:
        require_choice("kind of image", given["plot"].suffix.lower(), (".png", ".svg", ".pdf"))
    if "summary" in given:
        if given["summary"].suffix.lower() == ".png":
            raise InputError(
                f"{given['summary']}: --summary names a CSV file; its picture goes beside it"
            )
        given["summary's picture"] = given["summary"].with_suffix(".png")
    keys: dict[Path, str] = {}
    for key, path in given.items():
        if (first := keys.setdefault(path.resolve(), key)) != key:
            raise InputError(f"{path}: --{first} and --{key} need a file each")
    if arguments.command == "evaluate" and "out" in given:
        from harhmm.evaluation import RunFolder

        return RunFolder(given["out"]).evaluation_files()
    return list(given.values())


def inputs_of(arguments: Namespace, outputs: list[Path]) -> list[Path]:
    """List the files that the command reads, as far as they may be among these outputs."""
    if not any(path.is_file() for path in outputs):
        return []
    given = vars(arguments)
    inputs = [Path(given[key]) for key in ("scores", "confusion") if given.get(key)]
    if model := given.get("model"):
        from harhmm.storage import model_file

        inputs.append(model_file(model))
    recordings = [*given.get("files", ()), *(given.get("community") or ())]
    return inputs + input_files(recordings, ReadOptions(**read_options(arguments)), outputs)


def check_outputs(arguments: Namespace) -> None:
    """Refuse outputs that would replace each other, or a file that the command reads."""
    outputs = _outputs(arguments)
    refuse_overwriting(outputs, inputs_of(arguments, outputs))
