"""The HMM, the WOHMM that is made of it, and the parts of an artificial hydrocarbon network."""

from harhmm.emissions import Compound, Mixture, Molecule

from ._activity_parts import ActivityParts as ActivityParts
from ._activity_parts import require_groups as require_groups
from ._fitting import fits_in_one_go as fits_in_one_go
from ._fitting import has_em_update as has_em_update
from ._fitting import is_unfitted as is_unfitted
from ._fitting import require_em_updates as require_em_updates
from ._fitting import require_trained as require_trained
from ._fitting import states_by_cluster as states_by_cluster
from ._fitting import states_by_position as states_by_position
from ._fitting import training_only as training_only
from ._hmm import HMM
from ._simulation import Forecast
from ._wohmm import WOHMM

__all__ = ["HMM", "WOHMM", "Compound", "Forecast", "Mixture", "Molecule"]
