# One stage: the base, and the packages that its line in images.txt names.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
ARG MODULE
ARG PACKAGES
RUN --mount=type=bind,target=/context \
    if [ -n "${PACKAGES}" ]; then pip install --quiet --no-warn-conflicts ${PACKAGES}; fi \
    && python -c "import ${MODULE}"
