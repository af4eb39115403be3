# The twin of slurm that runs its jobs on this machine.
defaults:
  - submitit_local

timeout_min: 240
