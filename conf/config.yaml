# Each group has a folder here. `python train.py --cfg job` shows every key.
defaults:
  - schema
  - _self_
  - features: auto
  - data: watch
  - model: hmm_mmie
  - protocol: holdout
  - adapt: none
  - trainer: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: runs/${oc.env:HARHMM_RUN,${now:%Y-%m-%d_%H-%M-%S}} # under SLURM, named after the job
seed: 0
logger: csv
cache: true

hydra:
  output_subdir: null
  run:
    dir: ${out}
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
