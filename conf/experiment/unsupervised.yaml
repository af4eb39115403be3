# @package _global_
# MAP without labels.
defaults:
  - override /data: uci_har
  - override /model: hmm_paper
  - override /protocol: kfold
  - override /adapt: unsupervised
