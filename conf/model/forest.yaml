# A baseline: a random forest, each window by itself.
defaults:
  - tree
  - _self_

emission:
  n_trees: 100
  min_leaf: 1
  min_gain: 0.0
