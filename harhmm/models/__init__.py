"""The HMM, the WOHMM that is made of it, and the parts of an artificial hydrocarbon network."""

from harhmm.emissions import Compound, Mixture, Molecule

from ._fitting import states_by_cluster as states_by_cluster
from ._fitting import states_by_position as states_by_position
from ._gradient_step import has_em_update as has_em_update
from ._gradient_step import require_em_updates as require_em_updates
from ._gradient_step import require_trained as require_trained
from ._gradient_step import training_only as training_only
from ._hmm import HMM
from ._members import EMISSION_GROUPS as EMISSION_GROUPS
from ._members import back_off_of as back_off_of
from ._members import class_weights_of as class_weights_of
from ._members import classifiers_of as classifiers_of
from ._members import emission_hmm as emission_hmm
from ._members import emission_of as emission_of
from ._members import members_hmm as members_hmm
from ._members import members_of as members_of
from ._members import parameters_in as parameters_in
from ._members import projection_of as projection_of
from ._members import recognizer_hmm as recognizer_hmm
from ._members import require_groups as require_groups
from ._members import scores_with_emission as scores_with_emission
from ._members import set_class_weights as set_class_weights
from ._members import set_emission as set_emission
from ._members import unbiased_hmm as unbiased_hmm
from ._simulation import Forecast
from ._wohmm import WOHMM

__all__ = ["HMM", "WOHMM", "Compound", "Forecast", "Mixture", "Molecule"]
