# map, on the model's own confident decoding.
defaults:
  - map
  - _self_

method: unsupervised
min_confidence: 0.5
rounds: 3
prior_weight: 1.0
shift_weight: 10.0
