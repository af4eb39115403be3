# Each group has a folder here, and schema.yaml explains every key.
defaults:
  - schema
  - _self_
  - features: auto
  - data: watch
  - model: hmm_mmie
  - protocol: holdout
  - adapt: none
  - trainer: default
  - callbacks: none
  - logger: csv
  - experiment: null
  - hparams_search: null
  - debug: null
  - override hydra/output: run_folder
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: runs/${oc.env:HARHMM_RUN,${now:%Y-%m-%d_%H-%M-%S_%f}} # under SLURM, named after the job

hydra:
  output_subdir: null # config.yaml and run.json take its place
