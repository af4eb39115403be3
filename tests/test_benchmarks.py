"""A benchmark must not time a wrong answer."""

import pytest

from benchmarks.cases import case
from benchmarks.inference import require_exact
from harhmm import inference


@pytest.mark.parametrize("name", ["forward_backward", "log_likelihood", "viterbi"])
def test_answers_that_disagree_end_the_benchmark(name, monkeypatch):
    own, right = case(3, 40, 4), getattr(inference, name)
    assert set(require_exact(own)) == {"posteriors", "gradient", "viterbi"}
    monkeypatch.setattr(inference, name, lambda scores, *a, **k: right(scores / 2, *a, **k))
    with pytest.raises(SystemExit, match="THE ANSWERS DISAGREE"):
        require_exact(own)
