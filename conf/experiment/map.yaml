# @package _global_
# San-Segundo et al., table 2 and figures 6 and 7.
defaults:
  - override /data: uci_har
  - override /model: hmm_paper
  - override /protocol: kfold
  - override /adapt: map

adapt:
  curves:
    prior_weight: [1, 3, 15, 50, 200, 1000]
    fraction: [0.1, 0.2, 0.3, 0.4, 0.5]
