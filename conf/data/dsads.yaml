defaults:
  - override /features: per_channel

_target_: harhmm.data.datasets.dsads
path: null
