# @package _global_
# San-Segundo et al.'s own setting: diagonal Gaussians on UCI HAR's 561 features, unprojected.
defaults:
  - override /data: uci_har
  - override /model: hmm_paper

model:
  emission:
    covariance: diag
  projection:
    method: none
