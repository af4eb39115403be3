"""Artificial hydrocarbon networks (Ponce et al. 2016): molecules, compounds and mixtures."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from harhmm._errors import InputError, require_choice, require_range
from harhmm._parts.kmeans import kmeans
from harhmm._torch.devices import to_float64
from harhmm.emissions._base import Emission, Examples

ALGORITHMS = ("least_squares", "printed")
_DEGREE = 3


def _powers(features: Tensor) -> Tensor:
    """[window, 1 + 3 feature]: a one, then x, x^2 and x^3."""
    return pad(torch.cat([features, features**2, features**3], 1), (1, 0), value=1)


class Molecule(nn.Module):
    """CH_k: the sum over features r of carbon[r] * prod_i (x[r] - hydrogen[r, i]), for each output.

    It is stored as the coefficients of those polynomials, in which it is linear.

    Args:
        n_features, n_outputs: the number of inputs, and of results.
        n_hydrogens: k, the degree of each polynomial; at most 3.

    Attributes:
        carbon: [output, feature], the leading coefficient of each polynomial.
        hydrogen: [output, feature, k], its roots, which may be complex.

    Examples:
        >>> Molecule(4, 1, n_hydrogens=3).hydrogen.shape
        torch.Size([1, 4, 3])
    """

    def __init__(self, n_features: int, n_outputs: int, n_hydrogens: int) -> None:
        super().__init__()
        self.n_features, self.n_hydrogens = n_features, n_hydrogens
        self.coefficients = nn.Parameter(torch.zeros(1 + n_hydrogens * n_features, n_outputs))

    def extra_repr(self) -> str:
        return f"CH{self.n_hydrogens}"

    def forward(self, features: Tensor) -> Tensor:
        """Evaluate the polynomials.

        Args:
            features: [window, feature].

        Returns:
            [window, output].
        """
        return _powers(features)[:, : len(self.coefficients)] @ self.coefficients

    @property
    def carbon(self) -> Tensor:
        """[output, feature]."""
        return self.coefficients[-self.n_features :].T

    @property
    def hydrogen(self) -> Tensor:
        """[output, feature, k], complex. The features share the constant term equally."""
        constant = self.coefficients[:1].expand(self.n_features, -1) / self.n_features
        ascending = torch.cat([constant, self.coefficients[1:]]).detach().double()
        ascending = ascending.view(self.n_hydrogens + 1, self.n_features, -1).permute(2, 1, 0)
        leading = ascending[..., -1:].where(ascending[..., -1:] != 0, 1e-30)
        companion = ascending.new_ones(*ascending.shape[:2], self.n_hydrogens - 1).diag_embed(-1)
        companion[..., -1] = -ascending[..., :-1] / leading
        roots: Tensor = torch.linalg.eigvals(companion)
        return roots


class Compound(nn.Module):
    """The chain CH3-CH2-...-CH2-CH3. Each molecule models the windows near its centre.

    With `hard` gates that is the nearest molecule alone, as printed. Soft gates weigh the molecules
    by softmax(-sharpness * distance^2), so that the centres have a gradient.

    Args:
        n_features, n_outputs: the number of inputs, and of results.
        n_molecules: at least 2.
        hard: whether only the nearest molecule is used.

    Examples:
        >>> [molecule.n_hydrogens for molecule in Compound(2, 1, n_molecules=4).molecules]
        [3, 2, 2, 3]
    """

    def __init__(
        self, n_features: int, n_outputs: int, n_molecules: int, hard: bool = False
    ) -> None:
        super().__init__()
        require_range("n_molecules", n_molecules, 2)
        hydrogens = [_DEGREE, *[_DEGREE - 1] * (n_molecules - 2), _DEGREE]
        self.molecules = nn.ModuleList(Molecule(n_features, n_outputs, k) for k in hydrogens)
        self.centres = nn.Parameter(torch.zeros(n_molecules, n_features))
        self.log_sharpness = nn.Parameter(torch.zeros(()))
        self.hard = hard

    def _squared_distances(self, features: Tensor) -> Tensor:
        norms = features.square().sum(1, keepdim=True)
        return norms - 2 * features @ self.centres.T + self.centres.square().sum(1)

    def gates(self, features: Tensor) -> Tensor:
        """Divide each window among the molecules.

        Args:
            features: [window, feature].

        Returns:
            [window, molecule], in rows that sum to 1.
        """
        distances = self._squared_distances(features)
        if self.hard:
            return one_hot(distances.argmin(1), len(self.centres)).to(features.dtype)
        return (-self.log_sharpness.exp() * distances).softmax(1)

    def forward(self, features: Tensor) -> Tensor:
        """Weigh the molecules' outputs by their gates.

        Args:
            features: [window, feature].

        Returns:
            [window, output].
        """
        powers = _powers(features)
        stacked = torch.stack(
            [pad(c, (0, 0, 0, powers.shape[1] - len(c))) for c in self.molecules.parameters()], 1
        )
        outputs = (powers @ stacked.flatten(1)).view(len(powers), *stacked.shape[1:])
        return (self.gates(features)[..., None] * outputs).sum(1)

    @torch.no_grad()
    def fit(
        self, features: Tensor, targets: Tensor, weights: Tensor, ridge: float, seed: int
    ) -> None:
        """Centres by k-means, then one batched ridge regression around a shared linear fit.

        Args:
            features, targets, weights: [window, feature], [window, output] and [window].
            ridge: the weight of the shrinkage toward that linear fit, in windows.
            seed: for k-means.
        """
        centres = kmeans(features, len(self.centres), seed, weights)[0]
        self.centres.copy_(centres[torch.arange(len(self.centres)) % len(centres)])
        spread = self._squared_distances(features).amin(1).mean()
        self.log_sharpness.copy_(-spread.clamp(min=1e-6 * features.var() + 1e-12).log())

        powers = _powers(to_float64(features))
        targets = to_float64(targets)
        weights = to_float64(weights / weights.mean())
        norms = powers.square().mean(0).sqrt().clamp(min=1e-12)
        powers, linear = powers / norms, 1 + features.shape[1]
        penalty = torch.full_like(norms, ridge)
        penalty[0] = 1e-6
        weighted = (powers * weights[:, None])[:, :linear].T
        shared = torch.linalg.solve(
            weighted @ powers[:, :linear] + penalty[:linear].diag(), weighted @ targets
        )
        shared = pad(shared, (0, 0, 0, len(norms) - linear))
        residuals = targets - powers @ shared
        terms = torch.arange(len(norms), device=norms.device)
        grams, sums = [], []
        for gate, coefficients in zip(
            to_float64(self.gates(features)).T, self.molecules.parameters(), strict=True
        ):
            near = gate > 1e-4
            design = powers[near] * (terms < len(coefficients))
            weighted = (design * (gate * weights)[near, None]).T
            grams.append(weighted @ design + penalty.diag())
            sums.append(weighted @ residuals[near])
        corrections = torch.linalg.solve(torch.stack(grams), torch.stack(sums))
        solved = (shared + corrections) / norms[:, None]
        for coefficients, values in zip(self.molecules.parameters(), solved, strict=True):
            coefficients.copy_(values[: len(coefficients)])

    @torch.no_grad()
    def fit_as_printed(
        self,
        features: Tensor,
        targets: Tensor,
        distances: Tensor,
        learning_rate: float = 0.5,
        tolerance: float = 0.1,
        max_iter: int = 20,
    ) -> Tensor:
        """The paper's algorithm 1, from the intermolecular `distances` [molecule, feature].

        It need not converge, so the loop has a cap and the best iterate is kept.

        Args:
            features, targets: [window, feature] and [window, output].
            distances: [molecule, feature], to start from.
            learning_rate: of the distances.
            tolerance: the energy at which it stops.
            max_iter: the cap.

        Returns:
            [molecule, feature], the distances after their last update.
        """
        low, high = features.amin(0), features.amax(0)
        powers = _powers(to_float64(features))
        targets = to_float64(targets)
        best = math.inf
        best_state = self.state_dict()
        for _ in range(max_iter):
            bounds = torch.vstack([low, (low + distances.cumsum(0))[:-1].clamp(low, high), high])
            self.centres.copy_((bounds[:-1] + bounds[1:]) / 2)
            nearest = self._squared_distances(features).argmin(1)
            energies = [0.0]
            for number, coefficients in enumerate(self.molecules.parameters()):
                design = powers[nearest == number, : len(coefficients)]
                wanted = targets[nearest == number]
                solved = torch.linalg.pinv(design) @ wanted
                coefficients.copy_(solved)
                energies.append(0.5 * float((design @ solved - wanted).square().sum()))
            if sum(energies) < best:
                best = sum(energies)
                best_state = {name: t.clone() for name, t in self.state_dict().items()}
            distances = (
                distances + learning_rate * torch.tensor(energies).diff().to(distances)[:, None]
            )
            if best <= tolerance:
                break
        self.load_state_dict(best_state)
        return distances


class Mixture(nn.Module):
    """Compounds in the ratios `stoichiometry`. It serves as a regression model by itself.

    Inputs are divided by `scale`, after `origin` is subtracted: cubes need values near 1.

    Args:
        n_features, n_outputs: the number of inputs, and of results.
        n_molecules, n_compounds: the size of each compound, and their number.
        algorithm: "least_squares" for k-means centres and soft gates, or "printed".
        ridge: the shrinkage of each molecule toward the global linear fit, in windows.

    Attributes:
        centres: [molecule, feature], of all compounds, in the units of the features.

    Examples:
        >>> x = torch.linspace(-2, 2, 200)[:, None]
        >>> bool((Mixture(1, ridge=0.01).fit(x, x**2)(x) - x**2).abs().max() < 0.2)
        True
    """

    origin: Tensor
    scale: Tensor

    def __init__(
        self,
        n_features: int,
        n_outputs: int = 1,
        n_molecules: int = 8,
        n_compounds: int = 1,
        algorithm: str = "least_squares",
        ridge: float = 1.0,
    ) -> None:
        super().__init__()
        require_choice("algorithm", algorithm, ALGORITHMS)
        require_range("n_compounds", n_compounds, 1)
        require_range("ridge", ridge, 1e-9)
        self.n_outputs, self.printed, self.ridge = n_outputs, algorithm == "printed", ridge
        self.compounds = nn.ModuleList(
            Compound(n_features, n_outputs, n_molecules, self.printed) for _ in range(n_compounds)
        )
        self.stoichiometry = nn.Parameter(torch.full((n_compounds,), 1 / n_compounds))
        self.register_buffer("origin", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(()))

    def _tensor(self, values: Any) -> Tensor:
        tensor = values if isinstance(values, Tensor) else torch.tensor(np.array(values, float))
        return tensor.to(self.origin)

    def _features(self, features: Any) -> Tensor:
        tensor = self._tensor(features)
        if tensor.shape[1:] != self.origin.shape:
            wanted = f"[window, {len(self.origin)}]"
            raise InputError(f"expected features {wanted}, not {list(tensor.shape)}")
        return tensor

    def _inputs(self, features: Any) -> Tensor:
        return ((self._features(features) - self.origin) / self.scale).nan_to_num(0.0)

    @property
    def centres(self) -> Tensor:
        """[molecule, feature], of all compounds, in the units of the features."""
        return (
            torch.cat([c.get_parameter("centres") for c in self.compounds]) * self.scale
            + self.origin
        )

    def forward(self, features: Any) -> Tensor:
        """Add up the compounds' outputs.

        Args:
            features: [window, feature].

        Returns:
            [window, output].
        """
        inputs = self._inputs(features)
        return (
            torch.stack([compound(inputs) for compound in self.compounds], -1) @ self.stoichiometry
        )

    @torch.no_grad()
    def fit(self, features: Any, targets: Any, weights: Any = None, seed: int = 0) -> "Mixture":
        """Fit by least squares. Gradient descent can continue from there.

        Args:
            features, targets: [window, feature] and [window, output], as arrays or tensors.
            weights: [window], or None if all count alike.
            seed: for the centres.

        Returns:
            The mixture itself.
        """
        features, targets = self._features(features), self._tensor(targets)
        targets = targets[:, None] if targets.ndim == 1 else targets
        wanted = [len(features), self.n_outputs]
        if list(targets.shape) != wanted or not len(targets) or not targets.isfinite().all():
            raise InputError(f"expected finite targets of shape {wanted}, with at least one row")
        weights = features.new_ones(len(features)) if weights is None else self._tensor(weights)
        self.origin.copy_(features.nanmean(0).nan_to_num(0.0))
        variances = (features - self.origin).square().nanmean(0).nan_to_num(0.0)
        self.scale.copy_(variances.max().sqrt().clamp(min=1e-12))
        inputs = self._inputs(features)
        for number, compound in enumerate(self.compounds):
            assert isinstance(compound, Compound)
            if self.printed:
                uniform = torch.rand(
                    compound.centres.shape, generator=torch.Generator().manual_seed(seed + number)
                )
                fractions = (uniform / uniform.sum(0)).to(inputs)
                compound.fit_as_printed(
                    inputs, targets, fractions * (inputs.amax(0) - inputs.amin(0))
                )
            else:
                compound.fit(inputs, targets, weights, self.ridge, seed + number)
        return self


class Hydrocarbon(Emission, rebuildable=True):
    """A `Mixture` as a classifier, with an output for each state and a softmax over them.

    The "printed" algorithm has one output, the label counted from 1; the nearest label scores best.
    By default there are as many molecules as states, as in the paper.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        n_molecules, n_compounds: the size of each compound, and their number.
        algorithm: "least_squares" for k-means centres and soft gates, or the paper's "printed".
        ridge: the shrinkage of each molecule toward the global linear fit, in windows.

    Attributes:
        centres: [molecule, feature], the middle of each molecule's region.

    Examples:
        >>> x, states = torch.tensor([[-2.0], [-1], [1], [2]]), torch.tensor([0, 0, 1, 1])
        >>> emission = Hydrocarbon(2, 1)
        >>> emission.initialize(Examples(x, states))
        >>> emission(x).argmax(1).tolist()
        [0, 0, 1, 1]
    """

    takes_rows = needs_labels = True

    def __init__(
        self,
        n_states: int,
        n_features: int,
        n_molecules: int | None = None,
        n_compounds: int = 1,
        algorithm: str = "least_squares",
        ridge: float = 30.0,
    ) -> None:
        super().__init__(n_states, n_features)
        outputs = 1 if algorithm == "printed" else n_states
        self.mixture = Mixture(
            n_features, outputs, n_molecules or max(2, n_states), n_compounds, algorithm, ridge
        )
        self.log_gain = nn.Parameter(torch.tensor(8.0).log())

    @property
    def centres(self) -> Tensor:
        """[molecule, feature]."""
        return self.mixture.centres

    def forward(self, features: Tensor) -> Tensor:
        outputs: Tensor = self.mixture(features.reshape(-1, self.n_features))
        if self.mixture.printed:
            labels = torch.arange(1, self.n_states + 1, device=outputs.device)
            outputs = -(outputs.clamp(1, self.n_states) - labels).abs()
        return (
            (self.log_gain.exp() * outputs).log_softmax(1).view(*features.shape[:-1], self.n_states)
        )

    def initialize(self, examples: Examples) -> None:
        # Least squares on the labels.
        states = examples.states
        targets = states + 1 if self.mixture.printed else one_hot(states, self.n_states)
        self.mixture.fit(examples.features, targets, examples.weights, examples.seed)
