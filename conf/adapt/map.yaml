# Labelled bouts move the means and the networks' scores. solver=gradient fine-tunes through Lightning.
method: map
fraction: 0.5
prior_weight: 15.0
solver: closed_form
objective: auto
parameters: [auto]
