"""Files: a safetensors container, one serialiser for modules, and migrations of older formats."""

from ._checkpoints import CHECKPOINT_KEY as CHECKPOINT_KEY
from ._checkpoints import CHECKPOINT_VERSION as CHECKPOINT_VERSION
from ._checkpoints import differing_keys as differing_keys
from ._checkpoints import read_checkpoint as read_checkpoint
from ._checkpoints import require_whole as require_whole
from ._container import Tensors as Tensors
from ._container import checksum as checksum
from ._container import model_file as model_file
from ._container import read as read
from ._container import write as write
from ._migrations import upgrade_model as upgrade_model
from ._serializer import deserialize as deserialize
from ._serializer import serialize as serialize

__all__: list[str] = []
