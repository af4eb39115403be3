"""`Trellis` and the members of a score fusion, against enumeration and their formulas."""

import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from harhmm import HMM, InputError
from harhmm.emissions import BackOff, Bias, Gaussian, PerActivity, Projected, WeightedSum
from harhmm.inference import Trellis
from harhmm.objectives import CrossEntropyLoss, MMIELoss
from harhmm.transitions import ActivityGraph

OWNER = torch.tensor([0, 0, 1])
LENGTHS = torch.tensor([4, 2])
LABELS = torch.tensor([[0, -1, 1, 0], [1, 0, 7, 7]])


def problem(by_step=False):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 4, 3), (2, 4, 3, 3) if by_step else (3, 3), (3,)
    return [torch.randn(s, generator=generator).double().requires_grad_() for s in shapes]


def enumerated(scores, transition, initial, row):
    """Every path of one sequence, its score, and its number of wrong steps."""
    length = int(LENGTHS[row])
    paths = torch.tensor(list(itertools.product(range(3), repeat=length)))
    times = torch.arange(length)
    matrices = transition[row] if transition.ndim == 4 else transition.expand(length, 3, 3)
    totals = initial[paths[:, 0]] + scores[row, times, paths].sum(1)
    totals = totals + matrices[times[1:], paths[:, :-1], paths[:, 1:]].sum(1)
    labels = LABELS[row, :length]
    return paths, totals, ((OWNER[paths] != labels) & (labels >= 0)).sum(1)


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize("row", [0, 1])
def test_queries_agree_with_enumeration(by_step, row):
    arrays, length = problem(by_step), LENGTHS[row]
    trellis = Trellis(*arrays, LENGTHS, owner=OWNER)
    paths, totals, wrong = enumerated(*arrays, row)
    assert_close(trellis.log_likelihood()[row], totals.logsumexp(0))
    assert_close(trellis.constrained(LABELS).log_likelihood()[row], totals[wrong == 0].logsumexp(0))
    boosted = trellis.boosted(LABELS, 0.5).log_likelihood()[row]
    assert_close(boosted, (totals + 0.5 * wrong).logsumexp(0))
    both = trellis.log_posterior(LABELS, 0.5)[row]
    expected = totals[wrong == 0].logsumexp(0) - (totals + 0.5 * wrong).logsumexp(0)
    assert_close(both, expected)
    assert_close(*(torch.autograd.grad(v, arrays, retain_graph=True) for v in (both, expected)))
    posteriors = torch.einsum("p,pts->ts", totals.softmax(0), torch.eye(3).double()[paths])
    assert_close(trellis.centred().posteriors()[row, :length], posteriors)
    assert_close(trellis.label_posteriors()[row, :length, 1], posteriors[:, 2])
    assert trellis.viterbi().states[row, :length].tolist() == paths[totals.argmax()].tolist()
    assert_close(trellis.best_paths(3)[0][row], totals.detach().topk(3).values)
    assert trellis.decode()[0][row, :length].tolist() == (posteriors[:, 2] > 0.5).long().tolist()
    halved = enumerated(arrays[0] / 2, *arrays[1:], row)[1].logsumexp(0)
    assert_close(trellis.scaled(0.5).log_likelihood()[row], halved)
    assert_close(trellis.with_scores(trellis.scores / 2).log_likelihood()[row], halved)


def test_padding_is_marked_and_gradients_pass():
    trellis = Trellis(*problem(), LENGTHS, owner=OWNER)
    assert trellis.step_labels(LABELS)[1].tolist() == [1, 0, -1, -1]
    assert (trellis.count(LABELS), trellis.count(), trellis.scores[1, 2:].abs().sum()) == (5, 6, 0)
    assert torch.autograd.gradcheck(
        lambda *a: Trellis(*a, LENGTHS, owner=OWNER).constrained(LABELS).posteriors(), problem()
    )
    with pytest.raises(InputError, match="between -1 and 1"):
        trellis.constrained(torch.full((2, 4), 2))


@pytest.mark.parametrize("form", ["padded", "list", "flat"])
def test_mmie_is_the_difference_of_two_log_likelihoods(form):
    torch.manual_seed(0)
    hmm, x = HMM(3, Gaussian(3, 2), transitions=ActivityGraph([2, 1])), torch.randn(2, 4, 2)
    expected = (hmm(x, LENGTHS) - hmm(x, LENGTHS, LABELS)).sum() / 5
    listed = [[part[row, :n] for row, n in enumerate(LENGTHS)] for part in (x, LABELS)]
    x, labels = {"padded": (x, LABELS), "list": listed, "flat": map(torch.cat, listed)}[form]
    trellis = hmm.trellis(x, LENGTHS)
    difference = trellis.log_likelihood() - trellis.constrained(labels).log_likelihood()
    assert_close(difference.sum() / trellis.count(labels), expected)
    assert_close(MMIELoss()(hmm, x, labels, LENGTHS), expected)
    independent = HMM(3, hmm.emission, transitions=ActivityGraph([2, 1], chain=False))
    bias = torch.tensor([0.5, 0.5, 1.0]).log()  # that graph's prior, which the other loss lacks
    shifted = HMM(3, WeightedSum([hmm.emission, Bias(bias.exp())]), transitions=hmm.transitions)
    assert_close(
        CrossEntropyLoss()(shifted, x, labels, LENGTHS), MMIELoss()(independent, x, labels, LENGTHS)
    )


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(2, 2, batch_first=True, bidirectional=True)

    def forward(self, x):
        return self.gru(x)[0][..., 1:]


def fusion():
    torch.manual_seed(0)
    adapted = BackOff(Gaussian(3, 2), Gaussian(3, 2), [True, True, False])
    rows = nn.Sequential(nn.Linear(5, 2), nn.LogSoftmax(1))
    members = [Projected(adapted, nn.Linear(5, 2)), Projected(PerActivity(rows, [2, 1]))]
    return WeightedSum([*members, Bias([1, 1, 3])], [0.1, 2.0, 1.0])


def test_a_fusion_adds_its_members_and_a_missing_step_scores_zero():
    both, x = fusion(), torch.randn(6, 5)
    first, second, _ = both.members
    projected = first.projection(x)
    adapted, general = first.emission.adapted(projected), first.emission.general(projected)
    shift = general[:, :2].amax(1, keepdim=True) - adapted[:, :2].amax(1, keepdim=True)
    expected = 0.1 * torch.cat([adapted[:, :2] + shift, general[:, 2:]], 1)
    expected += 2 * second.emission.classifier(x)[:, OWNER] + torch.tensor([1, 1, 3]).log()
    x[4], expected[4] = torch.nan, 0
    trellis = HMM(3, both).trellis(x[None])
    assert_close(trellis.scores[0], expected)
    trellis.log_likelihood().backward()
    assert first.projection.weight.grad.isfinite().all()


def test_each_member_is_called_in_its_own_convention():
    torch.manual_seed(0)
    recurrent, rows = Recurrent(), nn.Sequential(nn.Linear(2, 3), nn.LogSoftmax(1))
    x = torch.randn(2, 4, 2)
    scores = HMM(3, WeightedSum([Projected(recurrent), rows])).trellis(x, LENGTHS).scores
    assert_close(scores[1, :2], recurrent(x[1:, :2])[0] + rows(x[1, :2]))


def test_a_fusion_saves_with_the_users_modules(tmp_path):
    hmm, x = HMM(3, fusion(), decoder="viterbi"), torch.randn(9, 5)
    hmm.save(tmp_path / "hmm")
    loaded = HMM.load(tmp_path / "hmm", [fusion().apply(lambda m: m.zero_grad())])
    assert (loaded.score(x), loaded.decoder) == (hmm.score(x), "viterbi")
    with pytest.raises(InputError, match="it needs a Linear"):
        HMM.load(tmp_path / "hmm")


@pytest.mark.parametrize(
    ("sizes", "owner"),
    [
        ((4, 4, 3), None),
        ((2, 2, 3), None),
        ((3, 3, 4), None),
        ((3, 2, 3), None),
        ((3, 3, 3), [0, 1]),
        ((3, 3, 3), [0, 1, -1]),
    ],
)
def test_a_trellis_of_shapes_that_do_not_fit_cannot_be_made_for_any_query(sizes, owner):
    chain, owner = (torch.zeros(sizes[:2]), torch.zeros(sizes[2])), owner and torch.tensor(owner)
    with pytest.raises(InputError, match="must"):
        Trellis(torch.zeros(1, 6, 3), *chain, owner=owner)
    if owner is None:
        with pytest.raises(InputError, match="must"):
            Trellis.over(HMM(3).sequences(torch.zeros(6, 1)), torch.zeros(6, 3), chain)


@pytest.mark.parametrize("decoder", ["posterior", "viterbi", "revise"])
def test_an_impossible_sequence_gets_no_label(decoder):
    scores = torch.eye(3)[[1, 1, 2]].repeat(2, 1, 1)
    scores[0, 1] = -torch.inf
    labels, _ = Trellis(scores, torch.zeros(3, 3), torch.zeros(3)).decode(decoder)
    assert labels.tolist() == [[-1, -1, -1], [1, 1, 2]]


def test_a_scale_has_its_gradient_after_labels_have_ruled_paths_out():
    scores = torch.randn(1, 4, 3, generator=torch.Generator().manual_seed(0))
    scale, labels = torch.tensor(0.5, requires_grad=True), torch.tensor([[0, 2, 1, 1]])
    Trellis(scores, torch.zeros(3, 3), torch.zeros(3)).constrained(labels).scaled(
        scale
    ).log_likelihood().backward()
    assert_close(scale.grad, scores.gather(2, labels[..., None]).sum())


def test_an_empty_sequence_has_no_final_state():
    trellis = Trellis(torch.zeros(3, 2, 2), torch.zeros(2, 2), torch.zeros(2), [0, 2, 0])
    assert trellis.final_phases().tolist() == [[0, 0], [0.5, 0.5], [0, 0]]
