# @package _global_
# San-Segundo et al., table 2: six folds by subject.
defaults:
  - override /data: uci_har
  - override /model: hmm_paper
  - override /protocol: kfold
