"""`HMM.fit`: initialisation, EM and gradient ascent, and the checks of what each can train."""

from . import _gradient_step as gradient_step
from ._fit import ExpectationMaximisation as ExpectationMaximisation
from ._fit import GradientAscent as GradientAscent
from ._fit import fit as fit
from ._fit import require_em_updates as require_em_updates
from ._state_order import states_by_cluster as states_by_cluster
from ._state_order import states_by_position as states_by_position
from ._trainability import fits_in_one_go as fits_in_one_go
from ._trainability import has_em_update as has_em_update
from ._trainability import is_unfitted as is_unfitted
from ._trainability import keeping_frozen as keeping_frozen
from ._trainability import require_trained as require_trained
from ._trainability import training_only as training_only

__all__ = ["gradient_step"]
