# San-Segundo et al.'s system: hmm_mle, then discriminative training.
defaults:
  - hmm_mle
  - _self_

mmie:
  epochs: 16
  patience: 8
  noise: 2.0
  search: true
