"""The report of an evaluation, as one self-contained HTML page."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from harhmm._errors import counted
from harhmm.data import write_csv
from harhmm.evaluation._detection import DETECTION_TITLES
from harhmm.evaluation._measures import RIVALS
from harhmm.evaluation._metrics import Evaluation
from harhmm.evaluation._png import png

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Section = tuple[str, str, "Figure | pd.DataFrame | str"]  # title, explanation, content

_TIMELINES = 10
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: white;
       max-width: 920px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin: 1.8em 0 0 }
p { color: #4a5568; margin: .2em 0 .6em } img { max-width: 100% }
pre { background: #f5f7fa; padding: 1em; overflow-x: auto; font-size: 13px }
table { border-collapse: collapse; border: 0 }
td, th { padding: .2em 1.5em .2em 0; text-align: left; border: 0; border-bottom: 1px solid #e2e8f0 }
th { font-weight: 600 }
"""


def write_predictions(evaluation: Evaluation, path: Path) -> None:
    """Write `predictions.csv`, with a row for each scored window."""
    columns = ["subject", "recording", "start", "end", "truth", "predicted", "confidence", *RIVALS]
    columns += [name for name in evaluation.predictions if name.startswith("p_")]
    write_csv(evaluation.predictions.filter(columns), path)


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(float).map("{:,.1f}".format, na_action="ignore").fillna("")


def _target_sections(evaluation: Evaluation) -> list[Section]:
    from harhmm.evaluation import plots

    if evaluation.target is None:
        return []
    figures = evaluation.metrics["target"]
    subjects = pd.DataFrame(figures["per_subject"] | {"pooled": figures}).T
    table = _formatted(subjects[list(DETECTION_TITLES)])
    text = (
        "In percent of the labelled time. An event is a labelled bout, which is found if any "
        "answer of the target overlaps it. A false alarm is a predicted bout that overlaps none."
    )
    if "sensitivity_before" in figures:
        before = _formatted(subjects[[f"{key}_before" for key in DETECTION_TITLES]])
        table = (before.set_axis(table.columns, axis=1) + " → " + table).replace(" → ", "")
        text += " Each pair is before and after adaptation."
    events = subjects["n_events"].astype(int)
    table = table.rename(columns=DETECTION_TITLES).assign(events=events)
    curves = "Each line varies a threshold on the probability. A dot marks the answers as given."
    return [
        (f"Detection of {evaluation.target}", text, table),
        ("ROC and precision-recall curves", curves, plots.detection(evaluation)),
    ]


def _bout_sections(evaluation: Evaluation) -> list[Section]:
    titles = {
        "labelled_s": "labelled, s",
        "predicted_s": "predicted, s",
        "duration_error": "duration error, %",
        "start_error_s": "start error, s",
        "end_error_s": "end error, s",
    }
    table = pd.DataFrame(evaluation.metrics["per_activity"]).T.reindex(columns=list(titles))
    bouts = evaluation.disagreements().round({"seconds": 1, "disputed_s": 1}).astype(str)
    return [
        (
            "Durations and boundaries",
            "The duration error compares the total times. The other two are medians over the bouts "
            "that were found, where other labelled time adjoins them.",
            _formatted(table.dropna(how="all")).rename(columns=titles),
        ),
        (
            "Bouts to check",
            "The model gave another answer for longest in these labelled bouts. Either may be "
            "wrong, so compare the labels with the signal.",
            bouts.set_axis(range(1, len(bouts) + 1)) if len(bouts) else "There is none.",
        ),
    ]


def evaluation_sections(evaluation: Evaluation) -> list[Section]:
    """Make the report's sections that need only the predictions, and not the model."""
    from harhmm.evaluation import plots

    adapted = "arer_before" in evaluation.metrics
    n_subjects = len(evaluation.metrics["per_subject"])
    return [
        (
            "Results",
            "The error by time lays the segments over every labelled sample; time without an "
            "answer is wrong. ARER, and the plots below, count windows, by the label at their "
            "centre. A segment is found if one of its activity overlaps it by more than half of "
            "their union.",
            pd.Series(evaluation.summary()).to_frame(""),
        ),
        *_target_sections(evaluation),
        (
            "Timelines",
            f"{min(n_subjects, _TIMELINES)} of {counted(n_subjects, 'subject')}, from the best to "
            "the worst. A black line marks a new recording, and a dotted one a gap.",
            plots.timelines(evaluation, _TIMELINES),
        ),
        (
            "Error by subject",
            "Before and after adaptation, on the same windows." if adapted else "",
            plots.error_by_subject(evaluation),
        ),
        ("Error by activity", "", plots.error_by_activity(evaluation)),
        ("Confusion", "", plots.confusion(evaluation)),
        *_bout_sections(evaluation),
    ]


def _to_html(title: str, content: "Figure | pd.DataFrame | str") -> str:
    if isinstance(content, str):
        return f"<pre>{escape(content)}</pre>"
    if isinstance(content, pd.DataFrame):
        return str(content.to_html(header=any(content.columns), float_format="{:.3f}".format))
    image = base64.b64encode(png(content)).decode()
    width = round(content.get_figwidth() * 100)
    return f'<img alt="{escape(title)}" width="{width}" src="data:image/png;base64,{image}">'


def page(title: str, sections: Iterable[Section]) -> str:
    """Render the sections as one HTML page. All text is escaped."""
    body = (
        f"<h2>{escape(name)}</h2>\n<p>{escape(text)}</p>\n{_to_html(name, content)}"
        for name, text, content in sections
    )
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(body)
        + "\n</html>\n"
    )
