# @package _global_
# Recursive updates of the MMIE model.
defaults:
  - override /data: uci_har
  - override /model: hmm_paper
  - override /protocol: kfold
  - override /adapt: online
