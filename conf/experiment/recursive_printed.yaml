# @package _global_
# The recursive model with its updates as printed: every state learns from every window, covariance and all.
defaults:
  - override /data: uci_har
  - override /model: hmm_recursive
  - override /protocol: kfold
  - override /adapt: online

adapt:
  prior_weight: 200.0
  covariance_weight: null
  min_confidence: 0.0
  responsibilities: independent
