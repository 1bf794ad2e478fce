# Publishing needs the repository variable IMAGE_PREFIX (registry/namespace), and the secrets REGISTRY_USER and
# REGISTRY_TOKEN.
name: pipeline

on:
  pull_request:
  push:
    branches: [main]
    tags: ["v*"]

permissions:
  contents: read

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install --editable '.[lint]'
      - run: ruff check
      - run: ruff format --check
      - run: mypy
      - run: mypy assets/generate.py containers quickstart

  # The tests use POSIX signals and limits, and peers that are built for Linux, so other systems get their own check.
  systems:
    strategy:
      fail-fast: false
      matrix:
        runner: [windows-latest, macos-latest]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip install .
      - run: python .ci/check_system.py build/system

  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      UNBRAID_REQUIRE_NEXTFLOW: "1"
      UNBRAID_TEST_ENGINE: docker
      UNBRAID_TEST_ALL_IMAGES: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/setup-java@v4
        with:
          distribution: temurin
          java-version: "17"
      - uses: nf-core/setup-nextflow@v2
        with:
          version: latest-stable
      - name: Install the oldest supported Nextflow
        run: |
          .ci/install-nextflow 24.10.0 "$RUNNER_TEMP/oldest"
          echo "UNBRAID_OLDEST_NEXTFLOW=$RUNNER_TEMP/oldest/nextflow" >> "$GITHUB_ENV"
      - run: ./quickstart test

  # Each platform is built on a machine of its own, as compiling the kernels under emulation is very slow.
  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [lint, systems, test]
    strategy:
      matrix:
        include:
          - { platform: linux/amd64, runner: ubuntu-24.04 }
          - { platform: linux/arm64, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Check that the tag is the version
        run: grep --fixed-strings --line-regexp "__version__ = \"${GITHUB_REF_NAME#v}\"" src/unbraid/__init__.py
      - name: Build and push the images
        env:
          PREFIX: ${{ vars.IMAGE_PREFIX }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN }}
        run: |
          : "${PREFIX:?set the repository variable IMAGE_PREFIX}"
          docker login "${PREFIX%%/*}" --username "$REGISTRY_USER" --password-stdin <<< "$REGISTRY_TOKEN"
          containers/build.py --engine docker --prefix "$PREFIX" --platform ${{ matrix.platform }} --part --push

  join:
    needs: publish
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - name: Give each stage one tag for both platforms
        env:
          PREFIX: ${{ vars.IMAGE_PREFIX }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN }}
        run: |
          docker login "${PREFIX%%/*}" --username "$REGISTRY_USER" --password-stdin <<< "$REGISTRY_TOKEN"
          containers/build.py --engine docker --prefix "$PREFIX" --join
