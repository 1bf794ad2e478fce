# What all stages share: Python, the common packages, unbraid, and its compiled kernels.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

# Nextflow measures tasks with ps.
RUN if ! (command -v ps && python3 -c 'import ensurepip'); then \
        apt-get update && apt-get install --yes --no-install-recommends procps python3 python3-venv \
        && rm -rf /var/lib/apt/lists/*; \
    fi

ARG CPU=generic
ARG WARM_UP=python
ENV PATH=/opt/unbraid/bin:$PATH \
    LANG=C.UTF-8 \
    PIP_NO_INDEX=1 PIP_NO_CACHE_DIR=1 PIP_FIND_LINKS=/context/wheels \
    NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""

# Of psims, only its copy of Unimod is read.
# The warm-up needs the packages of all stages. They go into a folder that does not outlive this step.
RUN --mount=type=bind,target=/context \
    python3 -m venv /opt/unbraid \
    && pip install --quiet numba numpy pyarrow rich typer \
    && pip install --quiet --no-deps /context/wheels/unbraid-*.whl \
    && pip install --quiet --no-deps --no-compile psims \
    && pip install --quiet --no-deps --no-compile --target /tmp/all --requirement /context/requirements.txt \
    && mkdir /opt/unbraid/kernels \
    && PYTHONPATH=/tmp/all NUMBA_CACHE_DIR=/opt/unbraid/kernels ${WARM_UP} /context/warm_up.py \
    && rm -rf /tmp/all \
    && chmod -R a+rX /opt/unbraid

ENV UNBRAID_KERNELS=/opt/unbraid/kernels
LABEL org.opencontainers.image.licenses=Apache-2.0
CMD ["unbraid", "--help"]
