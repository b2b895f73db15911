# Ray's VM launcher on AWS, with GPU workers on spot instances. Set the region and the image ids,
# then, from the repository's root:
#   pip wheel --no-deps --wheel-dir dist . && ray up cluster/aws.yaml
cluster_name: ububu
# `ray up` copies your token to every node, and makes one first if you have none.
auth_mode: token
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # The head runs the driver and no chains.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      # Ubuntu 22.04 with pip and the NVIDIA driver, here and below.
      ImageId: YOUR-AMI
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150}
  gpu:
    min_workers: 1
    max_workers: 16
    resources: {CPU: 4, GPU: 1}
    node_config:
      InstanceType: g5.xlarge
      ImageId: YOUR-AMI
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}
  cpu:
    # For workers that take no GPU, as with a Stan program. The autoscaler prefers these for them.
    min_workers: 0
    max_workers: 16
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: YOUR-AMI
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/ububu/dist: dist
  ~/ububu/constraints.txt: constraints.txt

setup_commands:
  - python3 -m pip install --user uv
  - test -d ~/venv || python3 -m uv venv --seed --python 3.11.14 ~/venv
  - grep -q venv/bin ~/.bashrc || echo 'export PATH="$HOME/venv/bin:$PATH"' >> ~/.bashrc
  - ~/venv/bin/pip install -c ~/ububu/constraints.txt "$(ls ~/ububu/dist/*.whl)[cuda,numpyro,pymc,report,stan]"
head_setup_commands:
  - ~/venv/bin/pip install -c ~/ububu/constraints.txt boto3

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address="$RAY_HEAD_IP:6379"
