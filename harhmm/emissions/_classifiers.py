"""Classifiers as emissions. Those that scikit-learn fits keep the result as tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import require_range
from harhmm._torch.devices import to_float64
from harhmm.emissions._base import Emission, Examples

_UNSEEN_SCORE = -1e4  # the score of a state without examples
_UNSEEN_MARGIN = -10.0  # its score among SVM margins, which are about 1
_SVM_CACHE_MB = 1000  # at most, for rows of the kernel matrix; a large corpus needs them again
_SVM_CPU_ROWS = 64  # scored at a time, so that their kernel values stay in the processor's cache


class Perceptron(Emission, rebuildable=True):
    """Log probabilities from one hidden layer, with dropout before and after it.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        hidden: the size of the hidden layer.
        dropout: the share of values that training drops.

    Examples:
        >>> import torch
        >>> Perceptron(3, 8)(torch.zeros(5, 20, 8)).shape
        torch.Size([5, 20, 3])
    """

    takes_rows = True

    def __init__(
        self, n_states: int, n_features: int, hidden: int = 256, dropout: float = 0.3
    ) -> None:
        super().__init__(n_states, n_features)
        require_range("hidden", hidden, 1)
        require_range("dropout", dropout, 0, 0.99)
        self.layers = nn.Sequential(
            nn.Dropout(dropout),
            nn.Linear(n_features, hidden),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(hidden, n_states),
            nn.LogSoftmax(-1),
        )

    def forward(self, features: Tensor) -> Tensor:
        scores: Tensor = self.layers(features.nan_to_num(0.0))
        return scores


def _arrays(examples: Examples) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    weights = None if examples.weights is None else examples.weights.cpu().numpy()
    return examples.features.nan_to_num(0.0).cpu().numpy(), examples.states.cpu().numpy(), weights


class Logistic(Emission, rebuildable=True):
    """Log probabilities of a logistic regression.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        c: the inverse of the penalty on the weights.

    Examples:
        >>> x, states = torch.tensor([[-2.0], [-1], [1], [2]]), torch.tensor([0, 0, 1, 1])
        >>> emission = Logistic(2, 1)
        >>> emission.initialize(Examples(x, states))
        >>> emission(x).argmax(1).tolist()
        [0, 0, 1, 1]
    """

    takes_rows = needs_labels = True

    def __init__(self, n_states: int, n_features: int, c: float = 0.1) -> None:
        super().__init__(n_states, n_features)
        require_range("c", c, 1e-9)
        self.c, self.linear = c, nn.Linear(n_features, n_states)

    def forward(self, features: Tensor) -> Tensor:
        scores: Tensor = self.linear(features.nan_to_num(0.0))
        return scores.log_softmax(-1)

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        from sklearn.linear_model import LogisticRegression

        seen = examples.states.unique()
        self.linear.weight.zero_()
        self.linear.bias.fill_(_UNSEEN_SCORE)[seen] = 0
        if len(seen) > 1:
            with warnings.catch_warnings():
                # It need not converge to the last digit.
                warnings.filterwarnings("ignore", "lbfgs failed to converge")
                fitted = LogisticRegression(C=self.c, max_iter=300).fit(*_arrays(examples))
            rows = seen[-len(fitted.coef_) :]  # two classes share one row
            self.linear.weight[rows] = torch.as_tensor(fitted.coef_).to(self.linear.weight)
            self.linear.bias[rows] = torch.as_tensor(fitted.intercept_).to(self.linear.bias)


class Trees(Emission, rebuildable=True):
    """Log class frequencies at the leaves of a decision tree, or of a random forest.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        n_trees: 1 for a single tree that sees every feature.
        min_leaf: the fewest windows in a leaf.
        min_gain: the least drop in weighted Gini impurity that a split must bring.

    Examples:
        >>> x, states = torch.tensor([[-2.0], [-1], [1], [2]]), torch.tensor([0, 0, 1, 1])
        >>> emission = Trees(2, 1)
        >>> emission.initialize(Examples(x, states))
        >>> emission(x).argmax(1).tolist()
        [0, 0, 1, 1]
    """

    takes_rows = needs_labels = True
    is_exportable = False  # ONNX Runtime refuses the graph of the descent
    roots: Tensor
    branches: Tensor
    columns: Tensor
    thresholds: Tensor
    shares: Tensor
    _depth = 0  # of the deepest leaf

    def __init__(
        self,
        n_states: int,
        n_features: int,
        n_trees: int = 1,
        min_leaf: int = 1,
        min_gain: float = 0.0,
    ) -> None:
        super().__init__(n_states, n_features)
        require_range("n_trees", n_trees, 1)
        require_range("min_leaf", min_leaf, 1)
        require_range("min_gain", min_gain, 0, 1)
        self.n_trees, self.min_leaf, self.min_gain = n_trees, min_leaf, min_gain
        for name in ("roots", "branches", "columns", "thresholds", "shares"):
            self.register_buffer(name, torch.empty(0))

    def forward(self, features: Tensor) -> Tensor:
        # All windows go down all trees, a level at a time.
        rows = features.reshape(-1, self.n_features).nan_to_num(0.0)
        nodes = self.roots.expand(len(rows), -1)
        for _ in range(self._depth):
            right = rows.gather(1, self.columns[nodes]) > self.thresholds[nodes]
            nodes = self.branches[nodes, right.long()]
        shares = nn.functional.embedding_bag(nodes, self.shares, mode="mean")
        return (shares + 1e-3).log().view(*features.shape[:-1], self.n_states)

    def initialize(self, examples: Examples) -> None:
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.tree import DecisionTreeClassifier

        options = {
            "min_samples_leaf": self.min_leaf,
            "min_impurity_decrease": self.min_gain,
            "random_state": examples.seed % 2**32,
        }
        forest = RandomForestClassifier(self.n_trees, n_jobs=torch.get_num_threads(), **options)
        fitted = (forest if self.n_trees > 1 else DecisionTreeClassifier(**options)).fit(
            *_arrays(examples)
        )
        trees = [estimator.tree_ for estimator in getattr(fitted, "estimators_", [fitted])]
        sizes = [tree.node_count for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        children = np.concatenate([np.stack([t.children_left, t.children_right], 1) for t in trees])
        itself = np.arange(len(children))[:, None]  # a leaf leads to itself
        children = np.where(children < 0, itself, children + np.repeat(roots, sizes)[:, None])
        values = np.concatenate([tree.value[:, 0] for tree in trees])
        shares = np.zeros((len(values), self.n_states))
        shares[:, fitted.classes_] = values / values.sum(1, keepdims=True)
        like = examples.features
        self.roots, self.branches = (
            torch.as_tensor(a, device=like.device) for a in (roots, children)
        )
        self.columns = torch.as_tensor(
            np.concatenate([t.feature for t in trees]).clip(0), device=like.device
        )
        self.thresholds = torch.as_tensor(np.concatenate([t.threshold for t in trees])).to(like)
        self.shares = torch.as_tensor(shares).to(like)
        self._depth = max(tree.max_depth for tree in trees)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        branches, level, self._depth = self.branches.cpu(), self.roots.cpu(), 0
        while len(level) and len(inner := level[branches[level, 0] != level]):
            level, self._depth = branches[inner].flatten(), self._depth + 1


class SupportVectors(Emission, rebuildable=True):
    """RBF support vector machines, one for each pair of classes.

    A class scores its narrowest margin against any other. Unlike a count of votes, that says how
    close the decision was.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        c: the cost of a window within the margin.

    Examples:
        >>> x, states = torch.tensor([[-2.0], [-1], [1], [2]]), torch.tensor([0, 0, 1, 1])
        >>> emission = SupportVectors(2, 1)
        >>> emission.initialize(Examples(x, states))
        >>> emission(x).argmax(1).tolist()
        [0, 0, 1, 1]
    """

    takes_rows = needs_labels = True
    vectors: Tensor
    coefficients: Tensor
    intercepts: Tensor
    sides: Tensor
    gamma: Tensor

    def __init__(self, n_states: int, n_features: int, c: float = 1.0) -> None:
        super().__init__(n_states, n_features)
        require_range("c", c, 1e-9)
        self.c = c
        for name in ("vectors", "coefficients", "intercepts", "sides", "gamma"):
            self.register_buffer(name, torch.empty(0))

    def forward(self, features: Tensor) -> Tensor:
        rows = features.reshape(-1, self.n_features).nan_to_num(0.0)
        kernels = (
            torch.cdist(part, self.vectors).square().mul(-self.gamma).exp()
            for part in rows.split(_SVM_CPU_ROWS if rows.is_cpu else 2048)
        )
        margins = torch.cat([kernel @ self.coefficients for kernel in kernels]) + self.intercepts
        pairs, states = self.sides.nonzero().T
        scores = rows.new_full((len(rows), self.n_states), _UNSEEN_MARGIN).scatter_reduce(
            1,
            states.expand(len(rows), -1),
            margins[:, pairs] * self.sides[pairs, states],
            "amin",
            include_self=False,
        )
        return scores.view(*features.shape[:-1], self.n_states)

    def initialize(self, examples: Examples) -> None:
        # Fit a machine for each pair of classes.
        from sklearn.svm import SVC

        features, states, weights = _arrays(examples)
        gamma = 1 / max(self.n_features * float(features.var()), 1e-12)
        fitted = SVC(C=self.c, gamma=gamma, cache_size=_SVM_CACHE_MB).fit(features, states, weights)
        classes = np.repeat(np.arange(len(fitted.classes_)), fitted.n_support_)[:, None]
        first, second = np.triu_indices(len(fitted.classes_), 1)
        sign = -1 if len(first) == 1 else 1  # scikit-learn flips the sign for two classes
        dual = sign * fitted.dual_coef_.T
        identity = np.eye(self.n_states)[fitted.classes_]
        arrays = {
            "vectors": fitted.support_vectors_,
            "coefficients": dual[:, second - 1] * (classes == first)
            + dual[:, first] * (classes == second),
            "intercepts": sign * fitted.intercept_,
            "sides": identity[first] - identity[second],
            "gamma": [gamma],
        }
        for name, array in arrays.items():
            setattr(self, name, torch.as_tensor(array).to(examples.features))


class ExtremeLearningMachine(Emission, rebuildable=True):
    """A random sigmoid layer, and ridge regression from it to the one-hot classes.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        hidden: the size of the random layer.
        ridge: the penalty on the readout.

    Examples:
        >>> x, states = torch.tensor([[-2.0], [-1], [1], [2]]), torch.tensor([0, 0, 1, 1])
        >>> emission = ExtremeLearningMachine(2, 1)
        >>> emission.initialize(Examples(x, states))
        >>> emission(x).argmax(1).tolist()
        [0, 0, 1, 1]
    """

    takes_rows = needs_labels = True

    def __init__(
        self, n_states: int, n_features: int, hidden: int = 500, ridge: float = 0.1
    ) -> None:
        super().__init__(n_states, n_features)
        require_range("hidden", hidden, 1)
        require_range("ridge", ridge, 1e-9)
        self.ridge = ridge
        self.random = nn.Linear(n_features, hidden).requires_grad_(False)
        self.readout = nn.Linear(hidden, n_states, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        scores: Tensor = self.readout(self.random(features.nan_to_num(0.0)).sigmoid())
        return scores

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Sample the random layer, and solve for the readout.
        generator = torch.Generator().manual_seed(examples.seed)
        noise = torch.randn(self.random.out_features, self.n_features + 1, generator=generator)
        self.random.weight.copy_(2 * noise[:, 1:] / self.n_features**0.5)
        self.random.bias.copy_(noise[:, 0])
        hidden = to_float64(self.random(examples.features.nan_to_num(0.0)).sigmoid())
        weighted = hidden if examples.weights is None else hidden * examples.weights[:, None]
        gram = weighted.T @ hidden + self.ridge * torch.eye(hidden.shape[1]).to(hidden)
        targets = to_float64(one_hot(examples.states, self.n_states))
        self.readout.weight.copy_(torch.linalg.solve(gram, weighted.T @ targets).T)
