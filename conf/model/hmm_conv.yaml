# hmm_mmie, joined by a convolutional network that MMIE trains on the raw samples.
defaults:
  - hmm_mmie
  - _self_

encoder:
  _target_: harhmm.encoders.Convolutional
