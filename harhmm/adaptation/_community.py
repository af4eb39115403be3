"""Personal models from a community's windows (Garcia-Ceja and Brena 2016)."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._parts.kmeans import kmeans
from harhmm.adaptation._base import Adaptation, Split, examples, is_gaussian, split_windows
from harhmm.adaptation._coverage import back_off_to, exclude, excluded_activities
from harhmm.adaptation._map import update_means
from harhmm.adaptation._settings import MIN_LABELLED, AdaptSettings
from harhmm.data import Windows
from harhmm.emissions import Emission, Examples, Trees, fits_in_one_go, log_scores
from harhmm.models import HMM, emission_of, members_of, projection_of, set_emission
from harhmm.training import sample_windows

if TYPE_CHECKING:
    from harhmm.training import Runner

_SILHOUETTE_WINDOWS = 600
_FOREST_TREES = 100


def _best_clusters(points: Tensor, max_clusters: int, seed: int) -> Tensor:
    """Return the k-means centres for the k with the best silhouette."""
    from sklearn.metrics import silhouette_score

    best, chosen = -2.0, points.mean(0, keepdim=True)
    generator = torch.Generator().manual_seed(seed)
    probes = torch.randperm(len(points), generator=generator)[:_SILHOUETTE_WINDOWS]
    distances = torch.cdist(points[probes], points[probes]).fill_diagonal_(0).cpu().numpy()
    for count in range(2, min(max_clusters, len(probes) - 1) + 1):
        centres, members = kmeans(points, count, seed)
        probed = members[probes].cpu()
        if (
            len(probed.unique()) > 1
            and (score := silhouette_score(distances, probed, metric="precomputed")) > best
        ):
            best, chosen = score, centres
    return chosen


class Community:
    """Other wearers' labelled windows, in the general model's projection, clustered by activity."""

    @torch.no_grad()
    def __init__(
        self,
        general: HMM,
        corpus: Sequence[Windows],
        size: int,
        max_clusters: int,
        seed: int,
    ) -> None:
        if not any(windows.labelled.any() for windows in corpus):
            raise InputError("the community has no labelled window")
        sample = sample_windows(corpus, size, seed, general.device)[0]
        self._general, self._seed = general, seed
        self.features = projection_of(general)(sample.features).nan_to_num(0.0)
        self.labels = sample.states
        self._centres = {
            activity: _best_clusters(self.features[self.labels == activity], max_clusters, seed)
            for activity in self.labels.unique().tolist()
        }

    def similar(self, features: Tensor, labels: Tensor, drop_missing: bool) -> Tensor:
        """Select the community's windows in the cluster with most of the wearer's, by activity.

        The number of clusters was chosen on the community alone, once. Here the wearer's windows
        join in, and k-means continues from those centres.
        """
        chosen = torch.zeros_like(self.labels, dtype=torch.bool)
        for activity, centres in self._centres.items():
            others, personal = self.labels == activity, features[labels == activity]
            if not len(personal):
                chosen[others] = not drop_missing
                continue
            points = torch.cat([personal, self.features[others]])
            members = kmeans(points, len(centres), self._seed, centres=centres, max_iter=2)[1]
            chosen[others] = members[len(personal) :] == members[: len(personal)].mode().values
        return chosen

    def personalised(self, features: Tensor, labels: Tensor, settings: AdaptSettings) -> HMM:
        """Fit a model to the wearer's n projected, labelled windows and to the similar ones.

        The community's windows weigh (1 - decay)^n, and the wearer's the rest.
        """
        features = features.nan_to_num(0.0)
        chosen = self.similar(features, labels, settings.drop_missing)
        weight = max((1 - settings.decay) ** len(labels), settings.least_weight)
        weights = [torch.full((len(labels),), 1 - weight), torch.full((int(chosen.sum()),), weight)]
        hmm = self._refitted(
            torch.cat([features, self.features[chosen]]),
            torch.cat([labels, self.labels[chosen]]),
            torch.cat(weights).to(features.device),
            settings,
        )
        if is_gaussian(emission_of(hmm)):
            counts = labels.bincount(minlength=hmm.transitions.n_labels)
            back_off_to(hmm, self._general, counts >= MIN_LABELLED)
        return hmm

    def user_dependent(self, features: Tensor, labels: Tensor, settings: AdaptSettings) -> HMM:
        """Fit a model to the wearer's windows alone, for comparison."""
        weights, settings = torch.ones_like(features[:, 0]), replace(settings, prior_weight=1e-3)
        hmm = self._refitted(features.nan_to_num(0.0), labels, weights, settings)
        excluded, members = excluded_activities(hmm), members_of(hmm)
        for name in set(members.names) - {"emission"}:
            del members[name]
        exclude(hmm, excluded)
        return hmm

    @torch.no_grad()
    def _refitted(
        self, features: Tensor, labels: Tensor, weights: Tensor, settings: AdaptSettings
    ) -> HMM:
        """Fit the emission anew. Windows may be few, so Gaussians only get a MAP update."""
        hmm = copy.deepcopy(self._general)
        emission, owner = emission_of(hmm), hmm.transitions.owner
        set_emission(hmm, emission)  # without any back-off
        assert isinstance(emission, Emission)
        scores = log_scores(emission, features, None, len(owner)).clamp(min=-1e30)
        posteriors = scores.masked_fill(labels[:, None] != owner, -torch.inf).softmax(1)
        if is_gaussian(emission):
            statistics = emission.statistics(features, posteriors * weights[:, None])
            update_means(emission, emission_of(self._general), statistics, settings)
        elif len(labels.unique()) > 1:
            states, weights = posteriors.argmax(1), weights / weights.mean()
            emission.initialize(Examples(features, states, weights, seed=self._seed))
        exclude(hmm, labels.bincount(minlength=hmm.transitions.n_labels) == 0)
        return hmm

    @cached_property
    def forest(self) -> Trees:
        """A random forest of the community's windows, which scores activities."""
        forest = Trees(self._general.transitions.n_labels, self.features.shape[1], _FOREST_TREES)
        forest.to(self.features.device)
        forest.initialize(Examples(self.features, self.labels, seed=self._seed))
        return forest


class SelfTraining(Adaptation):
    """Lets a random forest of the community label the wearer's windows, and personalises."""

    keys = frozenset(
        [
            "fraction",
            "decay",
            "least_weight",
            "max_clusters",
            "drop_missing",
            "prior_weight",
            "shift_weight",
        ]
    )
    ignores_labels, needs_community = True, True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._community = cache(self._cluster)  # shared with the copies from `with_settings`

    @classmethod
    def _keys_read(cls, settings: AdaptSettings, emission: nn.Module) -> frozenset[str]:
        return cls.keys if is_gaussian(emission) else cls.keys - {"prior_weight", "shift_weight"}

    @classmethod
    def check(cls, settings: AdaptSettings, emission: nn.Module) -> None:
        if not (isinstance(emission, Emission) and fits_in_one_go(emission)):
            raise InputError(
                f"adapt={settings.method}: {type(emission).__name__} cannot be fitted to weighted "
                "windows; use map"
            )
        super().check(settings, emission)

    def _cluster(self) -> Community:
        if self.others is None:
            raise InputError(
                f"{self.settings.method} needs the recordings of other wearers: give community"
            )
        others = [windows.relabelled(self.activities) for windows in self.others]
        sizes = self.recipe.sample_windows, self.settings.max_clusters
        return Community(self.general, others, *sizes, self.seed)

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        return split_windows(corpus, self.fraction, seed, stratified=self.needs_labels)

    def _examples(self, corpus: list[Windows]) -> tuple[Tensor, Tensor]:
        features = examples(self.general, corpus, labelled=False)[0]
        return features, self._community().forest(features).argmax(1)

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> HMM:
        return self._community().personalised(*self._examples(corpus), self.settings)


class CommunityAdaptation(SelfTraining):
    """Personalises with the wearer's own labels, and in a test compares with those alone."""

    needs_labels, ignores_labels = True, False

    def _examples(self, corpus: list[Windows]) -> tuple[Tensor, Tensor]:
        return examples(self.general, corpus)

    def _compared(self, given: list[Windows] | None, runner: "Runner") -> dict[str, HMM]:
        alone = self.general
        if given is not None:
            alone = self._community().user_dependent(*self._examples(given), self.settings)
        return super()._compared(given, runner) | {"predicted_user": alone}
