"""What gradient training minimises: a loss of an `HMM` on labelled data, and a prior."""

from harhmm.objectives._losses import CrossEntropyLoss, LikelihoodLoss, MMIELoss, Objective
from harhmm.objectives._prior import MAPPrior

__all__ = ["CrossEntropyLoss", "LikelihoodLoss", "MAPPrior", "MMIELoss", "Objective"]
