"""What a stage gets to work with."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from harhmm.data import Windows
from harhmm.models import HMM, ActivityParts
from harhmm.recipes._optimization import Schedule
from harhmm.recipes._recipe import Recipe
from harhmm.training import BatchesDataModule, PieceBatches, Runner, project_windows

_MOST_PROJECTED = 1 << 27  # values that are projected once, and kept in memory
_PROJECTION = "emission.members.0.projection."


@dataclass(eq=False, repr=False)
class StageContext:
    """The model in training and its data, as `Stage.build` receives them.

    Attributes:
        training, validation: the `Windows` of each recording. There is no validation data in the
            second pass, which trains on all subjects.
        seed: of the run.

    Examples:
        >>> import harhmm
        >>> from harhmm.recipes import Stage
        >>> from harhmm.training import HMMModule
        >>> class Likelihood(Stage):
        ...     def build(self, context):
        ...         hmm, data = context.emission_problem(project=True)
        ...         return HMMModule(hmm, n_labelled=data.n_labelled), data
        >>> recordings = list(harhmm.datasets.watch())[:3]
        >>> stages = [Likelihood("likelihood", epochs=1, parameters=["means"])]
        >>> trained = harhmm.Recognizer.fit(recordings, "hmm_mle", features="basic", stages=stages)
        >>> trained.hmm.n_states
        7
    """

    training: Sequence[Windows]
    validation: Sequence[Windows] | None
    seed: int
    _parts: ActivityParts
    _recipe: Recipe
    _runner: Runner
    _network_factor: float
    _layout: dict[str, Any] = field(default_factory=dict)  # of the features
    _chosen: dict[str, float] = field(default_factory=dict)  # in the first pass, for the second
    _schedule: Schedule = field(default_factory=Schedule)  # of the stage that is being built
    _projected: list[Any] = field(default_factory=list)  # both corpora behind the projection
    _projected_with: dict[str, torch.Tensor] = field(default_factory=dict)

    @property
    def _growth(self) -> int:
        """The factor on the size of a batch."""
        return self._runner.group.size if self._recipe.grow_batches else 1

    def _data(self, corpora: Sequence[Any], **options: Any) -> BatchesDataModule:
        piece = options.get("piece_windows") or self._recipe.piece_windows
        batch = (options.get("batch_windows") or self._recipe.batch_windows) * self._growth
        seed = self.seed if options["shuffle"] else None
        sizes = self._recipe.piece_windows, self._recipe.batch_windows
        validation = corpora[1] and PieceBatches(corpora[1], *sizes)
        return BatchesDataModule(PieceBatches(corpora[0], piece, batch, seed), validation)

    def _resume_projection(self, tensors: dict[str, torch.Tensor]) -> None:
        """Take the projection of a checkpoint, which another machine may have rounded otherwise."""
        saved = {k[len(_PROJECTION) :]: v for k, v in tensors.items() if k.startswith(_PROJECTION)}
        present = self._parts.projection.state_dict()
        if {k: v.shape for k, v in saved.items()} == {k: v.shape for k, v in present.items()}:
            self._parts.projection.load_state_dict(saved)

    def _projected_corpora(self) -> list[Any]:
        state = {k: v.to("cpu", copy=True) for k, v in self._parts.projection.state_dict().items()}
        before, self._projected_with = self._projected_with, state
        if not before or not all(map(torch.equal, before.values(), state.values())):
            self._projected = [
                corpus
                and [
                    replace(windows, source=project_windows(self._parts, windows).cpu().numpy())
                    for windows in corpus
                ]
                for corpus in (self.training, self.validation)
            ]
        return self._projected

    def emission_problem(
        self, *, project: bool = False, shuffle: bool = True, **sizes: int | None
    ) -> tuple[HMM, BatchesDataModule]:
        """Make the HMM of the unscaled emission and the transitions, and its data.

        Args:
            project: whether the projection stays as it is, so that it may be applied just once.
            shuffle: whether the training pieces come in a new order in each epoch.
            sizes: `piece_windows` and `batch_windows`, if not those of the recipe.

        Returns:
            An HMM that shares its modules with the whole model, and a data module for it,
            whose `n_labelled` counts the labelled windows of an epoch.
        """
        n_windows = sum(map(len, [*self.training, *(self.validation or ())]))
        projection: Any = self._parts.projection
        project = project and n_windows * projection.n_outputs <= _MOST_PROJECTED
        corpora = self._projected_corpora() if project else [self.training, self.validation]
        return self._parts.emission_hmm(project), self._data(corpora, shuffle=shuffle, **sizes)

    def fused_problem(
        self, *, shuffle: bool = True, **sizes: int | None
    ) -> tuple[HMM, BatchesDataModule]:
        """Make the HMM of the weighted emission and network, and its data.

        Class weights are left out, since training would learn to cancel them.

        Args:
            shuffle, sizes: as in `emission_problem`.

        Returns:
            An HMM that shares its modules with the whole model, and a data module for it,
            whose `n_labelled` counts the labelled windows of an epoch.
        """
        hmm = replace(self._parts, class_weights=None, encoder=None).to_hmm()
        hmm.get_parameter("emission.log_weights").requires_grad_(False)
        return hmm, self._data([self.training, self.validation], shuffle=shuffle, **sizes)
