"""The command line. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from dataclasses import fields
from typing import Any

from harhmm import __version__
from harhmm._config.read_options import ReadOptions
from harhmm._config.settings import presets

_EXAMPLES = """examples:
  harhmm predict everyday walk.csv                  the ready-made model needs no training
  harhmm train model=hmm_mmie out=runs/first        on the built-in smartwatch recordings
  harhmm train data=table data.path=my_folder       on your own labelled files
  harhmm inspect walk.csv --plot walk.png
  harhmm predict runs/first/model.safetensors walk.csv --out segments.csv --plot walk.png
  harhmm evaluate runs/first labelled_folder --out scores --rename jog=run
  harhmm compare runs/first runs/second
  harhmm align runs/first walk.csv --labels taps.csv --label-kind marks --out walk.eaf
  harhmm adapt runs/first/model.safetensors me.csv --out me.safetensors
  logger | harhmm stream me.safetensors --delay 5
  harhmm export runs/first --out model.onnx
  harhmm smooth scores.csv --out smoothed.csv
  harhmm check --device cuda"""


def train_help(program: str) -> str:
    """Write the help of `train`, with the choices of each config group."""
    import textwrap

    groups: tuple[str, ...] = (
        "model",
        "data",
        "features",
        "protocol",
        "adapt",
        "trainer",
        "experiment",
    )
    groups += ("callbacks", "logger", "debug", "hparams_search")
    choices = (
        textwrap.fill(
            ", ".join(presets(g)), 100, initial_indent=f"  {g:<16}", subsequent_indent=" " * 18
        )
        for g in groups
    )
    return f"""usage: {program} [KEY=VALUE ...] [--multirun] [--cfg job]

Train a recognizer, test it on subjects that it never saw, and write a report.

groups:
{chr(10).join(choices)}

examples:
  {program} model=hmm_mmie
  {program} data=table data.path=my_folder protocol=all out=runs/mine
  {program} data=uci_har protocol=kfold adapt=map
  {program} model.optimizer._target_=torch.optim.SGD callbacks=early_stopping logger=mlflow
  {program} --multirun model=hmm_mle,hmm_paper seed=0,1,2
  {program} --config-path runs/mine --config-name config out=runs/again
  {program} --cfg job        every key, with its value"""


def _add_reading_options(subparser: argparse.ArgumentParser) -> None:
    group = subparser.add_argument_group("reading, for what a file does not make clear")
    for option in fields(ReadOptions):
        flags = [f"--{option.name.replace('_', '-')}"]
        if option.name == "rate_hz":
            flags.append("--rate")
        if option.default is False:
            group.add_argument(*flags, action="store_true", help=option.metadata["help"])
            continue
        group.add_argument(
            *flags,
            type={"rate_hz": float, "skip_rows": int}.get(option.name, str),
            metavar="X",
            help=option.metadata["help"],
        )


def parser() -> argparse.ArgumentParser:
    """Make the parser of every command but `train`, whose arguments are Hydra's."""
    top = argparse.ArgumentParser(
        "harhmm",
        description="Recognise activities in recordings from wearable sensors.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"harhmm {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands.add_parser("train", help="train and test a recognizer")

    def command(name: str, text: str, *, model: bool, files: bool) -> argparse.ArgumentParser:
        example = next(line for line in _EXAMPLES.splitlines() if f"harhmm {name}" in line)
        subparser = commands.add_parser(
            name,
            help=text,
            description=text,
            epilog=f"example:\n{example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if model:
            subparser.add_argument(
                "model", metavar="MODEL", help="a model.safetensors, a run's folder, or everyday"
            )
            subparser.add_argument(
                "--emission",
                "--class",
                metavar="MODULE.CLASS",
                action="append",
                default=[],
                help="a class of your own in the model, such as its emission or transitions",
            )
        if files:
            subparser.add_argument(
                "files",
                metavar="FILE",
                nargs="+",
                help="sensor files, or folders or zip archives of them",
            )
            _add_reading_options(subparser)
        return subparser

    inspect = command("inspect", "show how sensor files are read", model=False, files=True)
    inspect.add_argument("--json", action="store_true", help="an object a line")
    inspect.add_argument(
        "--plot", metavar="IMAGE", help="draw the signal with its labels: .png, .svg or .pdf"
    )

    predict = command(
        "predict", "write the activity segments of recordings", model=True, files=True
    )
    predict.add_argument(
        "--out", metavar="CSV", help="start,end,activity,confidence; by default they are printed"
    )
    predict.add_argument("--windows", action="store_true", help="a row for each window instead")
    predict.add_argument(
        "--plot", metavar="IMAGE", help="draw the timeline over the signal: .png, .svg or .pdf"
    )
    predict.add_argument(
        "--unworn",
        action="store_true",
        help='answer "unworn" where the device lay still for an hour (van Hees et al. 2013)',
    )
    predict.add_argument(
        "--summary",
        metavar="CSV",
        help="minutes of wear and of each activity by day, with a .png; implies --unworn",
    )

    evaluate = command("evaluate", "score a model on labelled recordings", model=True, files=True)
    evaluate.add_argument(
        "--out", metavar="FOLDER", help="for metrics.json, predictions.csv and report.html"
    )
    evaluate.add_argument(
        "--rename",
        metavar="OLD=NEW",
        action="append",
        default=[],
        help="rename activities of the labels or the model, as a=b,c=b; OLD= leaves a label out",
    )
    evaluate.add_argument(
        "--dataset",
        choices=[name for name in presets("data") if name != "table"],
        help="read FILE as this public data set; a set's bare name as FILE downloads it",
    )
    evaluate.add_argument("--subjects", metavar="A,B", help="score only these")

    evaluate.add_argument(
        "--target", metavar="ACTIVITY", help="give its sensitivity, specificity and false alarms"
    )
    compare = command("compare", "tabulate and test the scores of runs", model=False, files=False)
    compare.add_argument("runs", metavar="RUN", nargs="+", help="the folder of a run or a sweep")
    compare.add_argument(
        "--out",
        metavar="FOLDER",
        help="for comparison.csv and comparison.png; by default the sweep's, or the current one",
    )

    align = command("align", "turn rough labels into segments", model=True, files=True)
    align.add_argument(
        "--out", metavar="FILE", required=True, help="a .csv; for ELAN .eaf; for Label Studio .json"
    )
    align.add_argument("--plot", metavar="IMAGE", help="draw the segments over the signal")

    adapt = command(
        "adapt", "fit a model to one wearer, with labels or without", model=True, files=True
    )
    adapt.add_argument("--out", metavar="MODEL", required=True)
    adapt.add_argument(
        "--method",
        choices=[name for name in presets("adapt") if name != "none"],
        help="by default map if there are labels, else unsupervised",
    )
    adapt.add_argument(
        "--prior-weight", type=float, metavar="WINDOWS", help="how much the general model counts"
    )
    adapt.add_argument(
        "--community", metavar="FILE", nargs="+", help="other wearers' labelled files"
    )

    export = command(
        "export", "write a model as one ONNX file, for use without Python", model=True, files=False
    )
    export.set_defaults(device="cpu")
    export.add_argument("--out", metavar="ONNX", required=True)
    export.add_argument(
        "--streaming", action="store_true", help="the form that takes one hop at a time"
    )

    stream = command(
        "stream",
        "CSV rows on standard input, JSON lines on standard output",
        model=True,
        files=False,
    )
    _add_reading_options(stream)
    stream.add_argument(
        "--delay",
        type=float,
        metavar="SECONDS",
        help="the longest wait for an answer (5, or what longer windows need)",
    )
    stream.add_argument("--adapt", action="store_true", help="adapt online")
    stream.add_argument(
        "--state",
        metavar="FILE",
        help="go on from this file if it exists; at the end, save to it instead of flushing",
    )
    stream.set_defaults(device="cpu")
    for subparser in (predict, evaluate, align, adapt):
        subparser.add_argument(
            "--device", default="cpu", help="where the model runs: cpu, cuda, cuda:1"
        )
    for subparser in (predict, evaluate, stream):
        subparser.add_argument(
            "--probabilities",
            action="store_true",
            help="a row for each window, with a column p_NAME for each activity",
        )
    for subparser in (predict, evaluate, stream, export):
        subparser.add_argument(
            "--class-weights",
            metavar="NAME=FACTOR",
            action="append",
            default=[],
            help="factors on the odds of activities, as freeze=5,walk=0.5",
        )
    for subparser in (predict, stream):
        subparser.add_argument(
            "--unknown", action="store_true", help='answer "unknown" far from all training data'
        )

    smooth = command(
        "smooth", "improve any classifier's output by its order in time", model=False, files=False
    )
    smooth.add_argument(
        "scores",
        metavar="SCORES",
        help="a column of probabilities, logits or votes for each activity",
    )
    smooth.add_argument(
        "--out", metavar="CSV", required=True, help="activity,confidence, row for row"
    )
    smooth.add_argument(
        "--labels", metavar="CSV", help="a header, then each row's true activity, or an empty line"
    )
    smooth.add_argument(
        "--confusion",
        metavar="CSV",
        help="counts: a row for each true activity, a column for each answer",
    )
    smooth.add_argument(
        "--decoder", choices=["posterior", "viterbi", "revise"], default="posterior"
    )
    check = command(
        "check", "test whether this machine gives the right answers", model=False, files=False
    )
    check.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1 or mps; by default cuda if there is one"
    )
    check.add_argument(
        "--devices",
        type=int,
        metavar="N",
        help="the processes on each node; by default those that srun or torchrun has started",
    )
    return top


def read_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Collect the reader's options that were given."""
    given = {option.name: vars(arguments).get(option.name) for option in fields(ReadOptions)}
    return {
        name: value for name, value in given.items() if value is not None and value is not False
    }
