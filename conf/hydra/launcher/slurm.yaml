# python train.py --multirun hydra/launcher=slurm trainer=gpu hydra.launcher.partition=NAME
defaults:
  - submitit_slurm

nodes: ${oc.select:trainer.num_nodes,1}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}
cpus_per_task: 4
mem_gb: 16
timeout_min: 240
max_num_timeout: 3 # a requeued job resumes from its checkpoint
