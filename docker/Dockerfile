# Build from the repository's root:
#   docker build -f docker/Dockerfile --target cpu  -t ububu-dist:0.1.0-cpu .
#   docker build -f docker/Dockerfile --target cuda -t ububu-dist:0.1.0-cuda .
# Both images share one base, because every node of a Ray cluster must run the same Python.
FROM python:3.11.14-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
RUN useradd --create-home --uid 1000 ububu && install -d -o ububu -g ububu /runs
COPY constraints.txt /opt/ububu/constraints.txt
COPY jobs /home/ububu/jobs
WORKDIR /home/ububu
CMD ["ububu", "--help"]

FROM base AS wheel
COPY pyproject.toml README.md LICENSE /src/
COPY ububu_dist /src/ububu_dist
RUN pip wheel --no-deps --wheel-dir /wheels /src

# JAX's wheels bring the CUDA libraries; the NVIDIA container runtime brings the driver.
FROM base AS cuda
RUN --mount=from=wheel,source=/wheels,target=/wheels \
    pip install -c /opt/ububu/constraints.txt "/wheels/ububu_dist-0.1.0-py3-none-any.whl[cuda,numpyro,pymc,report,stan]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
# Some Kubernetes providers mount the driver here without telling the loader.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
USER 1000:1000

FROM base AS cpu
RUN --mount=from=wheel,source=/wheels,target=/wheels \
    pip install -c /opt/ububu/constraints.txt "/wheels/ububu_dist-0.1.0-py3-none-any.whl[numpyro,pymc,report,stan]"
USER 1000:1000
