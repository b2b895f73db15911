#!/usr/bin/env bash
# A Ray cluster on this machine's loopback addresses (Linux): a head and some worker nodes.
#
#   cluster/local.sh [WORKER_NODES [GPUS_PER_NODE [CPUS_PER_NODE]]]      (defaults: 2 0 2)
#
# Prints "name=value" lines, then "ready", and runs until it is interrupted or the head ends.
# SIGUSR1 adds a worker node. GPUs are only declared, so they need no hardware.
# Only the dashboard is confined to loopback: Ray opens its other ports on every interface.
# The token comes from RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH; without either, one is made.
set -euo pipefail

readonly nodes=${1:-2} gpus=${2:-0} cpus=${3:-2}
readonly head_ip=127.0.0.2 gcs_port=6379 dashboard_port=8265 max_nodes=40 start_seconds=120

fail() {
    echo "local.sh: $1" >&2
    exit "${2:-1}"
}

if [[ $# -gt 3 || ! "$nodes $gpus $cpus" =~ ^(0|[1-9][0-9]?)\ [0-9]+\ [0-9]+$ ]] || ((nodes > max_nodes)); then
    fail "usage: local.sh [WORKER_NODES (at most $max_nodes) [GPUS_PER_NODE [CPUS_PER_NODE]]]" 2
fi
command -v ray >/dev/null || fail "ray is not on PATH. Activate the environment that has ububu-dist." 2

# Short, because Ray puts Unix sockets under it.
state=$(mktemp -d /tmp/ububu.XXXXXX)
pids=()

# Each node leads its own process group. SIGTERM would drain it for 30 s, and `ray stop` would end
# every Ray on the machine.
# shellcheck disable=SC2329  # Called by the trap.
clean_up() {
    for pid in "${pids[@]}"; do
        kill -KILL -- "-$pid" 2>/dev/null || true
    done
    wait 2>/dev/null
    rm -rf "$state"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
wanted=$nodes
trap 'wanted=$((wanted < max_nodes ? wanted + 1 : wanted))' USR1

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
if [[ -z ${RAY_AUTH_TOKEN:-} && -z ${RAY_AUTH_TOKEN_PATH:-} ]]; then
    export RAY_AUTH_TOKEN_PATH=$state/token
    od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$RAY_AUTH_TOKEN_PATH"
fi

# Ray probes cloud metadata addresses over HTTP at start; a closed proxy port keeps that on the machine.
no_proxy="localhost,127.0.0.1,$head_ip$(printf ',127.0.0.%d' $(seq 11 $((10 + max_nodes))))"
export no_proxy http_proxy=http://127.0.0.1:9
unset RAY_ADDRESS RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER

# Nodes start one at a time and on their own ports, or they race for the same ones.
start_node() {
    local name=$1 ip=$2 base=$((20000 + 300 * ${#pids[@]}))
    local log=$state/$name.log deadline=$((SECONDS + start_seconds))
    shift 2
    PYTHONUNBUFFERED=1 setsid ray start --block --node-ip-address="$ip" --object-store-memory=500000000 \
        --node-manager-port=$base --object-manager-port=$((base + 1)) --runtime-env-agent-port=$((base + 2)) \
        --dashboard-agent-grpc-port=$((base + 3)) --dashboard-agent-listen-port=$((base + 4)) \
        --metrics-export-port=$((base + 5)) --min-worker-port=$((base + 10)) --max-worker-port=$((base + 299)) \
        "$@" >"$log" 2>&1 &
    pids+=("$!")
    until grep -qs "Ray runtime started" "$log"; do
        if ! kill -0 "${pids[-1]}" 2>/dev/null || ((SECONDS > deadline)); then
            cat "$log" >&2
            fail "$name did not start; its log is above. Is another Ray using its ports?"
        fi
        sleep 0.2
    done
    echo "${name}_ip=$ip"
    echo "${name}_pid=${pids[-1]}"
}

start_workers() {
    while ((${#pids[@]} <= wanted)); do
        start_node "node${#pids[@]}" "127.0.0.$((10 + ${#pids[@]}))" \
            --address="$head_ip:$gcs_port" --num-cpus="$cpus" --num-gpus="$gpus"
    done
}

start_node head "$head_ip" --head --port=$gcs_port --num-cpus=0 --num-gpus=0 --temp-dir="$state" \
    --dashboard-host=127.0.0.1 --dashboard-port=$dashboard_port
start_workers
echo "address=$head_ip:$gcs_port"
echo "dashboard=http://127.0.0.1:$dashboard_port"
[[ -n ${RAY_AUTH_TOKEN:-} ]] || echo "token_path=$RAY_AUTH_TOKEN_PATH"
echo ready

while kill -0 "${pids[0]}" 2>/dev/null; do
    start_workers
    sleep 0.5
done
fail "the head has ended."
