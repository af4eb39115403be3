# @package _global_
# Optuna minimises each job's validation_error. It needs the extra `optuna`.
# Ranges on the command line, such as "model.mmie.boost=interval(0,2)", join those below.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
      n_startup_trials: 8
    params:
      model.emission_scale: tag(log, interval(0.03, 1.0))
      model.projection.shrinkage: tag(log, interval(0.005, 0.5))
