# From the checkout:
#   docker build -f docker/Dockerfile -t qopt-mpi .
#   docker run --rm --shm-size 1g -u "$(id -u):$(id -g)" -v "$PWD:/data" qopt-mpi -n 4 case.toml
ARG BASE=debian:bookworm-slim
FROM $BASE

# The set-up comes first, so that a change to the package does not repeat it.
WORKDIR /opt/qopt_mpi
COPY pyproject.toml ./
COPY scripts/setup scripts/
COPY scripts/lib scripts/lib
RUN PIP_NO_CACHE_DIR=1 scripts/setup && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY . .
RUN .venv/bin/python -m compileall -q qopt_mpi

# A container may not read another process's memory, which Open MPI would try for long messages.
ENV PATH=/opt/qopt_mpi/.venv/bin:$PATH \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data
ENTRYPOINT ["/opt/qopt_mpi/scripts/run"]
