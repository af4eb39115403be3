# Fitted to 200 windows, then updated window by window. states=1 is the paper's other layout.
defaults:
  - hmm_mle
  - _self_

states: 4
emission_scale: 0.25
recursive_after: 200
em:
  epochs: 0
