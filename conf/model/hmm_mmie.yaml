# hmm_mle, then discriminative training.
defaults:
  - hmm_mle
  - _self_

mmie:
  epochs: 20
