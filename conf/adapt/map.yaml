# Labelled activity runs move the means. solver=gradient fine-tunes any parameters through Lightning.
method: map
fraction: 0.5
prior_weight: 15.0
solver: closed_form
objective: auto
parameters: [means]
