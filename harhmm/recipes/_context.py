"""What a stage gets to work with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from harhmm.data import Windows
from harhmm.models import HMM, emission_hmm, projection_of, unbiased_hmm
from harhmm.recipes._optimization import Schedule
from harhmm.recipes._recipe import Recipe
from harhmm.training import BatchesDataModule, PieceBatches, project_windows

_MOST_PROJECTED = 1 << 25  # values that are projected once, and kept in memory


@dataclass(eq=False, repr=False)
class StageContext:
    """The model in training and its data, as the hooks of a `Stage` receive them.

    Attributes:
        training, validation: the `Windows` of each recording. There is no validation data in the
            second pass, which trains on all subjects.
        seed: of the run. Torch's generator is seeded with it while a stage's hooks run.
        hmm: the whole model. Stages change it in place, and `hmm.emission[name]` is a member.
        recipe: the keys under `model`, as attributes.
        layout: the `channels`, `units`, `rate_hz` and `hop` of the samples behind the windows.
        trainer: the arguments of the `Trainer`.
        batch_factor: multiplies the size of a batch; above 1 only under `model.grow_batches`.
        choices: a dictionary that lasts from the first pass to the second.
        schedule: lets the second pass follow the first's learning rates: their `stretch` in time,
            and the `rates` by epoch.
        summing_windows: the windows in a batch whose size changes no result, as in EM and
            validation. It grows with the processes and their devices' memory; 0 is the recipe's.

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
    hmm: HMM
    recipe: Recipe
    layout: Mapping[str, Any]
    trainer: Mapping[str, Any]
    batch_factor: int
    choices: dict[str, Any]
    schedule: Schedule = field(default_factory=Schedule)
    summing_windows: int = 0
    _projected: list[Any] = field(default_factory=list)  # both corpora behind the projection
    _projected_with: dict[str, torch.Tensor] = field(default_factory=dict)

    @property
    def states(self) -> list[int]:
        """The number of states of each activity."""
        return self.hmm.transitions.owner.bincount().tolist()

    def _data(self, corpora: Sequence[Any], **options: Any) -> BatchesDataModule:
        piece = options.get("piece_windows") or self.recipe.piece_windows
        batch = (options.get("batch_windows") or self.recipe.batch_windows) * self.batch_factor
        seed = self.seed if options["shuffle"] else None
        sizes = self.recipe.piece_windows, self.summing_windows or self.recipe.batch_windows
        validation = corpora[1] and PieceBatches(corpora[1], *sizes)
        return BatchesDataModule(PieceBatches(corpora[0], piece, batch, seed), validation)

    def _projected_corpora(self) -> list[Any]:
        def projected(corpus: Sequence[Windows]) -> list[Windows]:
            return [w.with_features(project_windows(self.hmm, w).cpu().numpy()) for w in corpus]

        state = {k: v.to("cpu", copy=True) for k, v in projection_of(self.hmm).state_dict().items()}
        before, self._projected_with = self._projected_with, state
        if not before or not all(map(torch.equal, before.values(), state.values())):
            self._projected = [projected(self.training), projected(self.validation or ()) or None]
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
        project = project and n_windows * projection_of(self.hmm).n_outputs <= _MOST_PROJECTED
        corpora = self._projected_corpora() if project else [self.training, self.validation]
        return emission_hmm(self.hmm, project), self._data(corpora, shuffle=shuffle, **sizes)

    def fused_problem(
        self, *, shuffle: bool = True, **sizes: int | None
    ) -> tuple[HMM, BatchesDataModule]:
        """Make the HMM of the weighted sum of the members, and its data.

        Class weights are left out, since training would learn to cancel them.

        Args:
            shuffle: whether the training pieces come in a new order in each epoch.
            sizes: `piece_windows` and `batch_windows`, if not those of the recipe.

        Returns:
            An HMM that shares its modules with the whole model, and a data module for it,
            whose `n_labelled` counts the labelled windows of an epoch.
        """
        data = self._data([self.training, self.validation], shuffle=shuffle, **sizes)
        return unbiased_hmm(self.hmm), data

    def activity_hmm(self, emission: nn.Module, encoder: nn.Module | None = None) -> HMM:
        """Make an HMM with one state for each activity, in which to train a classifier by itself.

        Args:
            emission: maps its input to log scores [..., activity].
            encoder: runs before it.

        Returns:
            The HMM. Its transitions are frozen at those between the whole model's activities.
        """
        graph = self.hmm.transitions.over_states()
        hmm, member = HMM(graph.n_labels, emission, encoder=encoder), graph.membership()
        hmm.to(member.device)
        hmm.transition = (member / member.sum(0)).T @ graph.between_states() @ member
        hmm.transitions.requires_grad_(False)
        return hmm
