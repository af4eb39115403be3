# map, on the model's own confident decoding.
defaults:
  - map
  - _self_

method: unsupervised
min_confidence: 0.9
rounds: 5
shift_weight: 15.0
