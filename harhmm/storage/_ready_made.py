"""The models that come with the package, by name."""

from pathlib import Path

from harhmm._files import PathLike

_FOLDER = Path(__file__).with_name("ready_made")


def model_file(name: PathLike) -> Path:
    """Resolve a model's file, a run's folder, or the name of a ready-made model. A path wins."""
    path = Path(name)
    if isinstance(name, str) and name.isidentifier() and not path.exists():
        shipped = _FOLDER / f"{name}.safetensors"
        return shipped if shipped.exists() else path
    return path / "model.safetensors" if path.is_dir() else path
