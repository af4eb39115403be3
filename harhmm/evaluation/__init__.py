"""Metrics and reports of predictions. Matplotlib is imported only when something is drawn."""

from ._comparison import Comparison
from ._days import plot_days as plot_days
from ._detection import probability_column as probability_column
from ._folder import RunFolder as RunFolder
from ._folder import find_runs as find_runs
from ._measures import RIVALS as RIVALS
from ._metrics import Evaluation
from ._report import Section as Section
from ._report import evaluation_sections as evaluation_sections
from ._report import page as page
from ._report import write_predictions as write_predictions

__all__ = ["Comparison", "Evaluation"]
