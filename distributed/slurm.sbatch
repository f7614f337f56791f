#!/usr/bin/env bash
#SBATCH --job-name=stratgm
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --exclusive
#SBATCH --time=02:00:00
#SBATCH --no-kill
#SBATCH --requeue
#
# Run a command on a Ray cluster made of this job's nodes. This script has not been run.
#
#   sbatch distributed/slurm.sbatch python distributed/fit_parquet.py ROWS OUTPUT --workers 48
#
# Submit it from an environment that has stratgm and that all nodes can see. The first node holds
# the head and the driver. With --no-kill the job outlives a worker node, and a requeued job
# resumes from its checkpoint.
set -euo pipefail
(($#)) || { echo "usage: sbatch $0 COMMAND [ARGUMENT...]" >&2; exit 2; }

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
((${#nodes[@]} > 1)) || { echo "the job needs a head and at least one more node" >&2; exit 2; }
head_ip=$(getent ahostsv4 "${nodes[0]}" | awk 'NR == 1 {print $1}')
address=$head_ip:6379

# Other users can reach the nodes' ports, so the cluster gets a token of its own.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# Without this file in its home, a head asks the cloud metadata addresses where it runs.
home=$(mktemp -d)
echo 'provider: {type: local}' >"$home/ray_bootstrap_config.yaml"
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$home"' EXIT

user_packages=$(python -c 'import site; print(site.getuserbase())')
HOME=$home PYTHONUSERBASE=$user_packages ray start --head --block --node-ip-address="$head_ip" \
  --port=6379 --num-cpus=0 --include-dashboard=false --temp-dir="$home/ray" &
for _ in {1..120}; do
  (exec 3<>"/dev/tcp/$head_ip/6379") 2>/dev/null && break
  sleep 1
done

# One step per node, so that the loss of a node ends only its own step.
for node in "${nodes[@]:1}"; do
  srun --nodes=1 --ntasks=1 --nodelist="$node" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    ray start --block --address="$address" --num-cpus="$SLURM_CPUS_PER_TASK" &
done

RAY_ADDRESS=$address "$@"
