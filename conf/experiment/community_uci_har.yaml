# @package _global_
# Garcia-Ceja and Brena, table 3: 1% to 30% of the wearer's windows are labelled.
defaults:
  - override /data: uci_har
  - override /model: tree
  - override /protocol: loso
  - override /adapt: community

data:
  subjects: [1, 3, 5, 6, 7, 8, 11, 14, 15, 16, 17, 19, 21, 22, 23, 25, 26, 27, 28, 29, 30]
model:
  validation: 0
adapt:
  curves:
    # Every third share: a tree on 561 features takes a second.
    fraction: [0.02, 0.05, 0.08, 0.11, 0.14, 0.17, 0.20, 0.23, 0.26, 0.29]
