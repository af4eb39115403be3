# @package hydra
# Hydra's folder is the run's folder, and a sweep ends with a table of its runs.
run:
  dir: ${oc.select:out,runs/${now:%Y-%m-%d_%H-%M-%S_%f}}
sweep:
  dir: ${oc.select:out,runs/${now:%Y-%m-%d_%H-%M-%S_%f}}
  subdir: ${hydra.job.num}
callbacks:
  sweep_table:
    _target_: harhmm.experiments.SweepTable
