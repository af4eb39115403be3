from dataclasses import replace

import numpy as np
import pytest
import torch
from synthetic import wearer
from torch.testing import assert_close

from harhmm import InputError, Recognizer
from harhmm.models import Compound, Mixture, Molecule

# Table A1 of Ponce et al. 2016 (CC BY 4.0), with its labels, training rows and distances.
SAMPLES = torch.tensor([
    [4.3, 3.6, 5.1], [4.2, 2.4, 6.8], [3.9, 6.2, 6.8], [3.8, 3.6, 6.5], [3.3, 5.6, 6.3],
    [3.7, 4.5, 6.6], [3.6, 5.9, 6.4], [4.4, 3.6, 5.4], [4.5, 2.0, 5.5], [4.9, 5.2, 5.3],
    [6.9, 4.9, 3.8], [7.1, 2.5, 3.7], [7.5, 4.7, -4.3], [7.8, 5.1, 3.4], [6.5, 6.5, 0.7],
    [6.8, 15.7, -3.0], [7.5, 17.2, -3.2], [7.2, 16.9, -2.3], [6.9, 16.3, -2.2], [7.0, 17.1, 0.4],
], dtype=torch.float64)  # fmt: skip
LABELS = torch.tensor([1.0] * 10 + [2.0] * 5 + [3.0] * 5, dtype=torch.float64)[:, None]
DISTANCES = torch.tensor([[0.7, 3.2, 2.5], [1.3, 8.2, 4.2], [2.2, 5.7, 7.8]], dtype=torch.float64)


def test_the_printed_algorithm_on_the_papers_appendix():
    """The paper's bounds and partition come from all 20 samples, not from its training half."""
    compound = Compound(3, 1, 3, hard=True).double()
    moved = compound.fit_as_printed(SAMPLES, LABELS, DISTANCES, learning_rate=0.1, max_iter=1)
    bounds = torch.tensor([[3.3, 2.0, -4.3], [4.0, 5.2, -1.8], [5.3, 13.4, 2.4], [7.8, 17.2, 6.8]])
    assert_close(compound.centres.float(), (bounds[:-1] + bounds[1:]) / 2)
    assert [molecule.n_hydrogens for molecule in compound.molecules] == [3, 2, 3]
    owners = compound.gates(SAMPLES).argmax(1)
    assert [((owners == n).nonzero()[:, 0] + 1).tolist() for n in (0, 2)] == [
        [9, 12, 13],
        [17, 18, 19, 20],
    ]
    assert_close(compound(SAMPLES).round(), LABELS)
    energy = 0.5 * (compound(SAMPLES) - LABELS).square().sum().item()
    assert (moved - DISTANCES)[:, 0].tolist() == pytest.approx(
        [0, 0.1 * energy, -0.1 * energy], abs=1e-8
    )


@pytest.mark.parametrize("hydrogens", [2, 3])
def test_carbon_and_hydrogen_values_rebuild_the_molecule(hydrogens):
    torch.manual_seed(0)
    molecule = Molecule(4, 2, hydrogens).double()
    points = torch.randn(9, 4, dtype=torch.float64)
    molecule.coefficients.data.normal_()
    rebuilt = (molecule.carbon * (points[:, None, :, None] - molecule.hydrogen).prod(3)).sum(2)
    assert_close(rebuilt.real, molecule(points))


def test_regression_by_least_squares_and_then_by_gradient():
    points = 6 * torch.rand(600, 2, generator=torch.Generator().manual_seed(0))
    targets = (points[:, :1] * 1.5).sin() + 0.2 * points[:, :1] * points[:, 1:]
    mixture = Mixture(2, n_molecules=10, n_compounds=2, ridge=0.01).fit(points, targets)
    first = (mixture(points) - targets).square().mean()
    centres = mixture.centres.detach()
    assert first < 0.02 * targets.var()
    optimizer = torch.optim.Adam(mixture.parameters(), 0.003)
    for _ in range(60):
        optimizer.zero_grad()
        (loss := (mixture(points) - targets).square().mean()).backward()
        optimizer.step()
    assert loss < 0.6 * first
    assert not torch.equal(mixture.centres, centres)


@pytest.mark.parametrize(("model", "changes"), [("ahn", {"chain": False}), ("hmm_mle", {})])
def test_an_activity_that_was_never_seen_is_unknown(model, changes):
    without_running = [
        replace(r, labels=np.where(r.labels == 1, -1, r.labels)) for r in map(wearer, range(6))
    ]
    trained = Recognizer.fit(without_running, model, projection={"method": "pca"}, **changes)
    stranger = wearer(9, quirk=0.0)
    answers = trained.predict(stranger, windows=True, unknown=True)
    running = stranger.labels[(50 * answers["start"]).round().astype(int) + 64] == 1
    assert (answers["activity"][running] == "unknown").mean() > (
        answers["activity"][~running] == "unknown"
    ).mean() + 0.4
    assert "unknown" not in set(trained.predict(stranger)["activity"])


def test_a_new_wearer_is_not_taken_for_an_unknown_activity():
    people = [wearer(number, runs=4, quirk=0.1) for number in range(16)]

    def rejected(validation):
        trained = Recognizer.fit(people[:10], "lda", features={"copies": 0}, validation=validation)
        return (
            trained.predict(people[10:], windows=True, unknown=True)["activity"] == "unknown"
        ).mean()

    assert rejected(0.3) < 0.2 < rejected(0) / 2


def test_a_mixture_takes_arrays_and_refuses_what_does_not_fit():
    inputs = np.random.default_rng(0).random((200, 2))
    network = Mixture(2, ridge=1e-6).fit(inputs, inputs[:, 0])
    np.testing.assert_allclose(network(inputs).detach()[:, 0], inputs[:, 0], atol=1e-4)
    with pytest.raises(InputError, match="expected features"):
        network(inputs[:, :1])
    for targets in (inputs, inputs[1:, 0], np.full(200, np.nan)):
        with pytest.raises(InputError, match="finite targets"):
            network.fit(inputs, targets)
