# @package _global_
# Recursive updates of the MMIE model.
defaults:
  - override /data: uci_har
  - override /protocol: kfold
  - override /adapt: online
