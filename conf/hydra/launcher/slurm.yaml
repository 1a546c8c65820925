# One Slurm job for each job of the sweep. Needs the extra `slurm`.
defaults:
  - submitit_slurm

partition: null
account: null
timeout_min: 240
cpus_per_task: 1
mem_gb: 4
array_parallelism: 64 # the most jobs in the queue at once
