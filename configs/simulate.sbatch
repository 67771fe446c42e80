#!/bin/bash
# Runs one blockmvn command, in as many allocations as it takes:
#   sbatch configs/simulate.sbatch simulate sigma.zarr -n 1000 -o x.zarr --seed 1
# Its memory and its threads follow from the allocation. Flags of sbatch override these lines.
#SBATCH --job-name=blockmvn
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60

# Shortly before the time limit the command is stopped and the job queued again, and it then resumes.
blockmvn "$@" &
command=$!
trap 'kill -TERM "$command"; wait "$command" || scontrol requeue "$SLURM_JOB_ID"; exit 0' USR1
wait "$command"
