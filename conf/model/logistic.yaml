# The baseline: logistic regression, smoothed by Viterbi.
emission:
  _target_: harhmm.emissions.Logistic
  c: 0.1
projection:
  method: none
decoder: viterbi
