# A baseline: shrinkage LDA, each window by itself.
defaults:
  - hmm_mle
  - _self_

states: 1
emission_scale: 1.0
chain: false
em:
  epochs: 0
