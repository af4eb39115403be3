# A network's scores as emissions, trained with the transitions through MMIE.
emission:
  _target_: harhmm.emissions.Perceptron
  hidden: 256
  dropout: 0.3
projection:
  method: none
em:
  epochs: 0
mmie:
  epochs: 20
  patience: 6
  learning_rate: 0.002
  emission_scale: 1.0
  boost: 2.0
  pull: 0.0
  parameters: [emission, transitions]
piece_windows: 64
batch_windows: 1024
