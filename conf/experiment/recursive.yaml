# @package _global_
# Sakalauskas and Vaiciulyte's model, on UCI HAR.
defaults:
  - override /data: uci_har
  - override /model: hmm_recursive
  - override /protocol: kfold
  - override /adapt: online
