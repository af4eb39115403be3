# A classifier's weighted observations; W-Trans learns the transitions without labels.
emission:
  _target_: harhmm.emissions.WeightedObservation
  classifier:
    _target_: harhmm.emissions.SupportVectors
bigram: true
decoder: viterbi
em:
  epochs: 10
  use_labels: false
