"""Personal models from a community's windows (Garcia-Ceja and Brena 2016)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._kmeans import kmeans
from harhmm.adaptation._map import is_gaussian, move_means
from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._windows import Windows
from harhmm.emissions import Emission, Examples, Trees
from harhmm.models._activity import ActivityModel
from harhmm.models._anchoring import FEWEST_LABELLED
from harhmm.models._learning import fits_in_one_go
from harhmm.training._start import sample

_SILHOUETTE_WINDOWS = 600
_FOREST_TREES = 100


def _best_clusters(points: Tensor, most: int, seed: int) -> Tensor:
    """The k-means centres, for the k with the best silhouette."""
    from sklearn.metrics import silhouette_score

    best, chosen = -2.0, points.mean(0, keepdim=True)
    generator = torch.Generator().manual_seed(seed)
    probes = torch.randperm(len(points), generator=generator)[:_SILHOUETTE_WINDOWS]
    distances = torch.cdist(points[probes], points[probes]).fill_diagonal_(0).cpu().numpy()
    for count in range(2, min(most, len(probes) - 1) + 1):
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
        general: ActivityModel,
        corpus: Sequence[Windows],
        size: int,
        max_clusters: int,
        seed: int,
    ) -> None:
        if not any(windows.labelled.any() for windows in corpus):
            raise InputError("the community has no labelled window")
        if not fits_in_one_go(general.emission):
            raise InputError(
                f"{type(general.emission).__name__} cannot be fitted to weighted windows; use map"
            )
        examples = sample(corpus, size, seed, general._device)[0]
        self.general, self.seed = general, seed
        self.features = general.projection(examples.features).nan_to_num(0.0)
        self.labels = examples.states
        self.centres = {
            a: _best_clusters(self.features[self.labels == a], max_clusters, seed)
            for a in self.labels.unique().tolist()
        }

    def similar(self, features: Tensor, labels: Tensor, drop_missing: bool) -> Tensor:
        """The community's windows in the cluster that holds most of the wearer's, by activity.

        The number of clusters was chosen on the community alone, once; here the wearer's windows
        join in, and k-means goes on from those centres.
        """
        chosen = torch.zeros_like(self.labels, dtype=torch.bool)
        for activity, centres in self.centres.items():
            others = self.labels == activity
            own = features[labels == activity]
            if not len(own):
                chosen[others] = not drop_missing
                continue
            points = torch.cat([own, self.features[others]])
            for _ in range(3):
                members = (centres.square().sum(1) - 2 * points @ centres.T).argmin(1)
                shares = torch.nn.functional.one_hot(members, len(centres)).T.to(points.dtype)
                centres = (shares @ points + 1e-6 * centres) / (shares.sum(1, keepdim=True) + 1e-6)
            chosen[others] = members[len(own) :] == members[: len(own)].mode().values
        return chosen

    @torch.no_grad()
    def personalised(
        self, features: Tensor, labels: Tensor, settings: AdaptSettings
    ) -> ActivityModel:
        """From the wearer's n projected, labelled windows.

        The community's windows weigh (1 - decay)^n, and the wearer's the rest.
        """
        features = features.nan_to_num(0.0)
        chosen = self.similar(features, labels, settings.drop_missing)
        weight = max((1 - settings.decay) ** len(labels), settings.least_weight)
        weights = torch.cat(
            [torch.full((len(labels),), 1 - weight), torch.full((int(chosen.sum()),), weight)]
        ).to(features.device)
        everything = torch.cat([labels, self.labels[chosen]])
        model = self._refitted(
            torch.cat([features, self.features[chosen]]), everything, weights, settings
        )
        seen = labels.bincount(minlength=len(model.adapted)) >= FEWEST_LABELLED
        return model.anchor(self.general, seen) if is_gaussian(model) else model

    @torch.no_grad()
    def user_dependent(
        self, features: Tensor, labels: Tensor, settings: AdaptSettings
    ) -> ActivityModel:
        """From the wearer's windows alone, for comparison."""
        model = self._refitted(
            features.nan_to_num(0.0),
            labels,
            torch.ones(len(labels), device=labels.device),
            replace(settings, prior_weight=1e-3),
        )
        model.second_opinion = None
        return model

    def _refitted(
        self, features: Tensor, labels: Tensor, weights: Tensor, settings: AdaptSettings
    ) -> ActivityModel:
        """Gaussians keep their covariances, and a prior on their means: windows may be few."""
        model = self.general.unanchored()
        assert isinstance(model.emission, Emission)
        scores = model.emit(features).clamp(min=-1e30)
        shares = scores.masked_fill(model.contradicts(labels), -torch.inf).softmax(1)
        if is_gaussian(model):
            statistics = model.emission.statistics(features, shares * weights[:, None])
            move_means(model, self.general, statistics, settings)
        elif len(labels.unique()) > 1:
            model.emission.initialize(
                Examples(features, shares.argmax(1), weights / weights.mean(), seed=self.seed)
            )
        model.excluded.copy_(labels.bincount(minlength=len(model.excluded)) == 0)
        return model

    @cached_property
    def _forest(self) -> Trees:
        forest = Trees(len(self.general.excluded), self.features.shape[1], _FOREST_TREES)
        forest.to(self.features.device)
        forest.initialize(Examples(self.features, self.labels, seed=self.seed))
        return forest

    def guess(self, features: Tensor) -> Tensor:
        """Labels for the wearer's projected windows, from a random forest of the community's."""
        labels: Tensor = self._forest(features).argmax(1)
        return labels
