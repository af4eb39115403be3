"""Figures of merit for predictions. `harhmm.evaluation.plots` draws them."""

from harhmm.evaluation._metrics import Evaluation

__all__ = ["Evaluation"]
