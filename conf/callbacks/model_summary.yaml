# Prints the modules of each stage, with the numbers of their parameters.
model_summary:
  _target_: lightning.pytorch.callbacks.RichModelSummary
  max_depth: 3
