"""Scaling and projection of features, fitted on training windows and stored with the model."""

from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_choice
from harhmm._parts.configurable import Configurable
from harhmm._torch.devices import column_medians, is_transformed, may_hold_nan
from harhmm.features import _kernels

PROJECTION_METHODS = ("lda", "pca", "relieff", "none")
_WARP_WIDTHS = (1.0, 0.1, 0.01)  # in standard deviations
_WARP_GAIN = 0.02  # nats per window that a warp must gain
_WARP_WINDOWS = 4000


class Projection(Configurable, rebuildable=True):
    """Scales features and reduces them: `standardise(warp(x)) @ matrix`.

    A missing feature takes its training mean where features are mixed; a window with every feature
    missing stays missing.

    Args:
        n_features: the number of inputs.
        n_outputs: the size of the matrix, or None for none; `fit` sets it.
        limit: in standard deviations. Features are clamped there, so that no outlier dominates.
        first: the column of wider rows at which its inputs begin; negative counts from the end.

    Attributes:
        anchor, width: [feature]. A feature is warped to asinh((x - anchor) / width), unless its
            width is 0.
        mean, deviation: [feature], of the warped features. A constant feature has an infinite
            deviation.
        matrix: [feature, output], or None.

    Examples:
        >>> labels = torch.arange(300) % 3
        >>> x = torch.randn(300, 20) + labels[:, None]
        >>> Projection(20).fit(x, labels)(x).shape
        torch.Size([300, 2])
    """

    anchor: Tensor
    width: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        n_features: int,
        n_outputs: int | None = None,
        limit: float = 30.0,
        first: int | None = None,
    ) -> None:
        super().__init__()
        self.limit, self.first = limit, first
        for name, value in (("anchor", 0.0), ("width", 0.0), ("mean", 0.0), ("deviation", 1.0)):
            self.register_buffer(name, torch.full((n_features,), value))
        self.matrix = (
            None if n_outputs is None else nn.Parameter(torch.zeros(n_features, n_outputs))
        )

    @property
    def n_outputs(self) -> int:
        """The size of the result."""
        return len(self.mean) if self.matrix is None else self.matrix.shape[1]

    @property
    def typical_features(self) -> Tensor:
        """The features [feature] that are standardised to 0, which stand in for missing ones."""
        return (self.anchor + self.width * self.mean.sinh()).where(self.width > 0, self.mean)

    def forward(self, features: Tensor) -> Tensor:
        """Project features.

        Args:
            features: [..., feature].

        Returns:
            [..., output].
        """
        return self._reduce(self.standardise(features))

    def scaling(self, limit: float) -> "Projection":
        """Copy the standardisation alone, for a network that reads all features.

        Args:
            limit: in standard deviations; the copy clamps the features there.

        Returns:
            A projection without a matrix.
        """
        scaling = Projection(len(self.mean), limit=limit, first=self.first).to(self.mean)
        scaling.load_state_dict(dict(self.named_buffers()))
        return scaling

    def _reduce(self, scaled: Tensor) -> Tensor:
        if self.matrix is None:
            return scaled
        if not may_hold_nan(scaled):
            return scaled @ self.matrix
        projected = scaled.nan_to_num(0.0) @ self.matrix
        return projected.masked_fill(scaled.isnan().all(-1, keepdim=True), torch.nan)

    def standardise(self, features: Tensor) -> Tensor:
        """Warp and scale features, without projecting them.

        Args:
            features: [..., feature].

        Returns:
            [..., feature], in standard deviations.
        """
        if self.first is not None:
            features = features[..., self.first :][..., : len(self.mean)]
        if not self._can_use_kernel(features):
            return ((self._warp(features) - self.mean) / self.deviation).clamp(
                -self.limit, self.limit
            )
        rows = features.reshape(-1, len(self.mean)).contiguous()
        out = torch.empty_like(rows)
        parts = (
            part.numpy() for part in (rows, self.anchor, self.width, self.mean, self.deviation)
        )
        _kernels.standardise(*parts, float(self.limit), out.numpy())
        return out.view(features.shape)

    def _can_use_kernel(self, features: Tensor) -> bool:
        """Whether the compiled pass applies: float32 on the CPU, with no gradient or tracing."""
        return (
            not (is_transformed(features) or features.requires_grad)
            and all(x.is_cpu and x.dtype == torch.float32 for x in (features, self.mean))
            and features.shape[-1:] == self.mean.shape
        )

    def _warp(self, features: Tensor) -> Tensor:
        features = features.to(self.mean.dtype)
        warped = self.width > 0
        offset = (features - self.anchor) / self.width.where(warped, 1)
        if not features.is_cpu or is_transformed(features):
            return offset.asinh().where(warped, features)
        size = offset.abs().clamp(max=1e18)
        # asinh, from operations that torch vectorises on a CPU
        return (size + (size * size + 1).sqrt()).log().copysign(offset).where(warped, features)

    @torch.no_grad()
    def fit(
        self,
        features: Tensor,
        labels: Tensor,
        method: str = "lda",
        *,
        components: int | None = None,
        shrinkage: float = 0.05,
        warp: bool = True,
    ) -> Self:
        """Fit to the labelled windows. The matrix is frozen; `requires_grad_()` lets it train.

        Args:
            features: [..., feature].
            labels: [...], with -1 for windows to ignore, such as padding.
            method: "lda", "pca", "relieff" or "none".
            components: the most outputs. By default LDA keeps all that separate the classes, PCA
                those with a variance above 1 (Kaiser's rule), and ReliefF 30 features.
            shrinkage: of LDA's covariance toward its diagonal.
            warp: whether skewed features get a logarithm-like transform.

        Returns:
            The projection itself.
        """
        require_choice("method", method, PROJECTION_METHODS)
        if not (known := labels >= 0).any():
            raise InputError("a projection needs labelled windows")
        features, labels = features[known], labels[known]
        self.fit_scaling(features, labels, warp=warp)
        scaled = self.standardise(features).nan_to_num_(0.0)
        self.fit_matrix(scaled, labels, method, components, shrinkage)
        return self.requires_grad_(False)

    def fit_scaling(self, features: Tensor, classes: Tensor, *, warp: bool) -> None:
        """Fit the means and standard deviations, and if `warp` a transform for skewed features.

        This is the first half of `fit`. Features such as energies crowd against one end of their
        range. Each feature gets the transform asinh((x - end) / width), or none, that maximises the
        likelihood of a Gaussian for each class, as with a Box-Cox transform.

        Args:
            features, classes: [window, feature] and [window].
            warp: whether to try that transform.
        """
        if warp:
            stride = len(features) // _WARP_WINDOWS + 1
            sample = features[::stride]
            self._fit_warp(
                sample.where(sample.isfinite(), column_medians(sample)).nan_to_num(0.0),
                classes[::stride],
            )
        # Chunks that fit in the CPU's cache make the passes below faster.
        parts = [
            self._warp(part).nan_to_num(torch.nan, torch.nan, torch.nan)
            for part in features.split(_chunk_rows(features))
        ]
        known = len(features) - sum(part.isnan().sum(0, dtype=torch.int32) for part in parts)
        mean = torch.stack([part.nansum(0, dtype=torch.float64) for part in parts]).sum(0) / known
        self.mean = mean.nan_to_num(0.0).to(parts[0].dtype)
        squares = torch.stack([part.sub_(self.mean).square_().nansum(0) for part in parts])
        deviation = (squares.sum(0) / known).sqrt()
        # A feature that is zero but for rounding would differ from one processor to the next.
        sizes = features.nan_to_num(0.0, 0.0, 0.0).abs_().amax(0)
        varies = (deviation > 1e-7 * self.mean.abs()) & (sizes > 1e-11 * sizes.median())
        self.deviation = deviation.where(varies, torch.inf)

    def _fit_warp(self, features: Tensor, classes: Tensor) -> None:
        def log_likelihood(values: Tensor) -> Tensor:
            return -0.5 * _residuals(values, classes)[1].square().mean(0).log()

        deviation = features.std(0, correction=0)
        best = log_likelihood(features) + _WARP_GAIN
        for end in (features.amin(0), features.amax(0)):
            for fraction in _WARP_WIDTHS:
                width = deviation * fraction
                offset = (features - end) / width
                root = offset.square().add_(1).sqrt_()
                warped = offset.abs_().add_(root).log_()  # |asinh|; all offsets have one sign
                score = log_likelihood(warped) - width.log() - root.log_().mean(0)
                better = score > best
                best = score.where(better, best)
                self.anchor = end.where(better, self.anchor)
                self.width = width.where(better, self.width)

    def fit_matrix(
        self, scaled: Tensor, classes: Tensor, method: str, components: int | None, shrinkage: float
    ) -> None:
        """Fit the matrix, perhaps to finer classes than the scaling: the second half of `fit`.

        Args:
            scaled, classes: [window, feature] from `standardise`, without NaN, and [window].
            method, components, shrinkage: as `fit` takes them.
        """
        if method == "lda":
            matrix = _discriminants(scaled, classes, shrinkage)
        elif method == "pca":
            variances, vectors = torch.linalg.eigh(_scatter(scaled))
            matrix = vectors.flip(1)[:, : components or max(1, int((variances > 1).sum()))]
        elif method == "relieff":
            ranking = relieff(scaled, classes).argsort(descending=True, stable=True)
            matrix = one_hot(ranking[: components or 30], scaled.shape[1]).T
        else:
            return
        matrix = matrix[:, :components]
        # LAPACK's signs are arbitrary.
        signs = matrix.gather(0, matrix.abs().argmax(0, keepdim=True)).sign()
        self.matrix = nn.Parameter((matrix * signs).to(scaled.dtype).contiguous())
        self.update_arguments(n_outputs=matrix.shape[1])


def _chunk_rows(features: Tensor) -> int:
    return max(1, (1 << 18) // features.shape[1] if features.is_cpu else len(features))


def _residuals(values: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    """The means of the classes that occur, and each row minus the mean of its class."""
    _, classes, counts = classes.unique(return_inverse=True, return_counts=True)
    sums = values.new_zeros(len(counts), values.shape[1]).index_add_(0, classes, values)
    means = sums / counts[:, None]
    return means, values - means[classes]


def _scatter(rows: Tensor) -> Tensor:
    """The mean outer product of the rows; in float64, so that the thread count has no effect."""
    parts = (part.double() for part in rows.split(4096))
    half = rows.shape[1] // 2
    total = rows.new_zeros(rows.shape[1], rows.shape[1], dtype=torch.float64)
    for part in parts:  # it is symmetric, so one quarter need not be computed
        total[:half, :half] += part[:, :half].T @ part[:, :half]
        total[half:] += part[:, half:].T @ part
    total[:half, half:] = total[half:, :half].T
    return total / len(rows)


def _discriminants(scaled: Tensor, classes: Tensor, shrinkage: float) -> Tensor:
    """Fisher's linear discriminants [feature, output], with a shrunk within-class covariance."""
    means, residuals = _residuals(scaled, classes)
    within = _scatter(residuals)
    # With few windows for each feature, the correlations are mostly noise.
    shrinkage = max(shrinkage, scaled.shape[1] / (scaled.shape[1] + 10 * len(scaled)))
    within = (1 - shrinkage) * within + torch.diag(shrinkage * within.diag() + 1e-4)
    factor = torch.linalg.cholesky(within)
    between = torch.linalg.solve_triangular(factor, (means - means.mean(0)).double().T, upper=False)
    directions = torch.linalg.svd(between, full_matrices=False).U[:, : max(1, len(means) - 1)]
    matrix: Tensor = torch.linalg.solve_triangular(factor.T, directions, upper=True)
    return matrix


def relieff(features: Tensor, classes: Tensor, probes: int = 500, neighbours: int = 10) -> Tensor:
    """ReliefF weights: how much more a feature differs from near misses than from near hits."""
    unit = (features - features.amin(0)) / (features.amax(0) - features.amin(0)).clamp(min=1e-12)
    chosen = torch.linspace(0, len(unit) - 1, min(probes, len(unit))).long().to(unit.device)
    distances = torch.cdist(unit[chosen], unit, p=1)
    distances[torch.arange(len(chosen)), chosen] = torch.inf
    prior = classes.bincount() / len(classes)
    weights = torch.zeros_like(unit[0])
    for label in classes.unique():
        members = (classes == label).nonzero()[:, 0]
        count = max(1, min(neighbours, len(members) - 1))
        nearest = members[distances[:, members].topk(count, largest=False).indices]
        differences = (unit[nearest] - unit[chosen, None]).abs().mean(1)
        miss = prior[label] / (1 - prior[classes[chosen]])
        weights += miss.where(classes[chosen] != label, -1).to(unit.dtype) @ differences
    return weights / len(chosen)
