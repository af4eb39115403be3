# @package _global_
# San-Segundo et al., table 3: the published split of UCI HAR.
defaults:
  - override /data: uci_har
  - override /model: hmm_paper
