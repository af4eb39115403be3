# @package _global_
# Garcia-Ceja and Brena's case without labels.
defaults:
  - override /data: uci_har
  - override /model: tree
  - override /protocol: loso
  - override /adapt: self_training

data:
  subjects: [1, 3, 5, 6, 7, 8, 11, 14, 15, 16, 17, 19, 21, 22, 23, 25, 26, 27, 28, 29, 30]
model:
  validation: 0
