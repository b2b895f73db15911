#!/usr/bin/env bash
#SBATCH --job-name=ububu
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@120
#
# One run on a Ray cluster that lasts as long as the allocation. With ububu's environment active:
#
#   sbatch [--nodes=N --gpus-per-node=G] cluster/slurm.sh JOB OUT [OPTIONS OF ububu run]
#
# A requeued or resubmitted job resumes from OUT.
set -euo pipefail

if (($# < 2)); then
    echo "usage: sbatch cluster/slurm.sh JOB OUT [OPTIONS OF ububu run]" >&2
    exit 2
fi
readonly job=$1 out=$2
shift 2

# The token lasts for this allocation and travels in the environment, never on a command line.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# Jobs that share a node get different ports, all clear of those that Ray gives its workers.
readonly port=$((20000 + SLURM_JOB_ID % 10000)) gpus=${SLURM_GPUS_ON_NODE:-0}
readonly address=${nodes[0]}:$port

steps=()
trap 'kill "${steps[@]}" 2>/dev/null || true' EXIT

start_node() {
    local node=$1
    shift
    srun --nodes=1 --ntasks=1 --nodelist="$node" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="$gpus" "$@" >&2 &
    steps+=("$!")
}

start_node "${nodes[0]}" --head --port="$port" --include-dashboard=false
until ray health-check --address="$address" >/dev/null 2>&1; do
    if ! kill -0 "${steps[0]}" 2>/dev/null || ((SECONDS > 300)); then
        echo "slurm.sh: Ray's head did not start on ${nodes[0]}; its messages are above." >&2
        exit 1
    fi
    sleep 2
done
for node in "${nodes[@]:1}"; do
    start_node "$node" --address="$address"
done

# No worker count is given: the driver fills each node as it joins, whatever share of a GPU a worker takes.
ububu run "$job" --out "$out" --address "$address" "$@" &
driver=$!

# Slurm warns only this shell of the time limit. The driver needs the signal to store its work,
# and the signal cuts the first wait short.
trap 'kill -TERM "$driver"; wait "$driver"; exit' TERM
wait "$driver"
