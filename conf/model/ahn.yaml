# An artificial hydrocarbon network: least squares, then gradient descent through its soft gates.
# With chain=false it stands alone.
emission:
  _target_: harhmm.emissions.Hydrocarbon
  algorithm: least_squares
  n_molecules: null
  ridge: 30.0
unknown_centres: emission
em:
  epochs: 1
mmie:
  epochs: 10
  patience: 3
  learning_rate: 0.0003
  emission_scale: 1.0
  boost: 0.0
  pull: 0.01
  parameters: [emission]
