# A Ray cluster on one Docker host. No port is published: run commands with `docker compose exec head`.
name: ububu

x-node: &node
  image: ububu-dist:0.1.0-cpu
  pull_policy: never
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?export RAY_AUTH_TOKEN=$$(openssl rand -hex 32)}
  init: true
  # Ray's object store lives in shared memory.
  shm_size: 4gb
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-worker: &worker
  <<: *node
  command: [ray, start, --block, "--address=head:6379", --object-store-memory=3000000000]
  depends_on:
    head: {condition: service_healthy}
  restart: on-failure

services:
  head:
    <<: *node
    # One service builds each image: two that build one tag can fail with "image already exists".
    build: {context: .., dockerfile: docker/Dockerfile, target: cpu}
    command:
      [ray, start, --block, --head, --port=6379, --num-cpus=0, --dashboard-host=127.0.0.1,
       --object-store-memory=3000000000]
    healthcheck:
      test: [CMD, ray, health-check, "--address=127.0.0.1:6379"]
      interval: 10s
      start_period: 60s
    volumes: ["runs:/runs"]

  cpu-worker:
    <<: *worker
    profiles: [cpu]

  gpu-worker:
    <<: *worker
    profiles: [gpu]
    image: ububu-dist:0.1.0-cuda
    build: {context: .., dockerfile: docker/Dockerfile, target: cuda}
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}

volumes:
  runs:
