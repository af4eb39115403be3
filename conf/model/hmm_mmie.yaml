# hmm_paper, joined by a network; validation subjects weigh the two against the chain.
defaults:
  - hmm_paper
  - _self_

network:
  hidden: 256
tune: true
