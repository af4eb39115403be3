"""The steps of `HMM.fit`: the initialisation, and the iterations of EM or gradient ascent."""

from .ascent import ExpectationMaximisation as ExpectationMaximisation
from .ascent import GradientAscent as GradientAscent
from .ascent import check_method as check_method
from .ascent import count_steps as count_steps
from .ascent import warn as warn
from .ascent import warn_of_a_decrease as warn_of_a_decrease
from .ascent import warn_of_little_data as warn_of_little_data
from .initialization import require_searchable as require_searchable
from .initialization import search_start as search_start
from .initialization import start_from as start_from
from .initialization import with_guessed_labels as with_guessed_labels
from .state_order import states_by_cluster as states_by_cluster
from .state_order import states_by_position as states_by_position
