# @package _global_
# The ready-made model: an encoder of signals that no rotation changes, without engineered features.
defaults:
  - override /data: everyday
  - override /features: raw
  - override /model: hmm_mle
  - override /protocol: all

features:
  window_s: 1.0
  overlap: 0.0
  copies: 0
  any_place: true
model:
  encoder:
    _target_: harhmm.encoders.Convolutional
    width: 40
    layers: 5
    steps_hz: 10
    axes: false
  encoder_training:
    weight: 0.5
    steps: 12000
    crops: 16
    crop_s: 16.0
    balance: 0.0
    turn_deg: 0.0
    pace: 0.17
  states: 3
  emission_scale: 0.025
  class_weights: {other: 0.75} # far rarer in a day than in the trials
  switch_probability: 0.01
  boundaries: crossing
  validation: 0.1
  refit: false
