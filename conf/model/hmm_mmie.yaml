# hmm_paper, joined by a network; validation subjects weigh the two against the chain.
defaults:
  - hmm_paper
  - _self_

network:
  hidden: 256
tune: true
reference_hop_s: 1.28
boundaries: crossing
