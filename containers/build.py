#!/usr/bin/env python3
"""Build the base image and one image for each stage, named PREFIX/unbraid-STAGE:VERSION."""

import argparse
import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
VERSION = runpy.run_path(str(HERE.parent / "src" / "unbraid" / "__init__.py"))["__version__"]
# For each platform: its name in wheels, and the oldest CPU. numpy's own wheels need x86-64-v2, so it shuts out no more.
PLATFORMS = {"linux/amd64": ("x86_64", "x86-64-v2"), "linux/arm64": ("aarch64", "generic")}
OWN_PLATFORM = "linux/arm64" if platform.machine().lower() in ("arm64", "aarch64") else "linux/amd64"


def images() -> list[list[str]]:
    """For each image: its name, the module that it must be able to import, and its own packages."""
    lines = (HERE / "images.txt").read_text().splitlines()
    return [line.split() for line in lines if line.strip() and not line.startswith("#")]


def run(*command: str | Path) -> None:
    # The recipes mount their context, which docker before version 23 does only with BuildKit switched on.
    if subprocess.run(command, env=os.environ | {"DOCKER_BUILDKIT": "1"}).returncode:
        sys.exit(f"error: this failed: {shlex.join(map(str, command))}")


def fill_context(context: Path, machine: str) -> None:
    """Gather the pinned wheels here, so that installing them needs no network and can pick no other version."""
    for name in ("requirements.txt", "warm_up.py"):
        shutil.copy(HERE / name, context)
    pip, wheels = (sys.executable, "-m", "pip", "--quiet"), context / "wheels"
    target = [f"--platform=manylinux{glibc}_{machine}" for glibc in ("2014", *(f"_2_{n}" for n in range(17, 37)))]
    target += ["--python-version=3.11", "--only-binary=:all:"]
    run(*pip, "download", "--no-deps", *target, "--requirement", context / "requirements.txt", "--dest", wheels)
    run(*pip, "wheel", "--no-deps", "--wheel-dir", wheels, HERE.parent)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    engine = "podman" if shutil.which("podman") and not shutil.which("docker") else "docker"
    parser.add_argument("--engine", choices=("docker", "podman"), default=engine, help="what builds the images")
    parser.add_argument("--prefix", default="localhost", help="the pipeline's --image_prefix")
    parser.add_argument("--base-image", default="debian:bookworm-slim", help="Debian 12, or an image made from it")
    parser.add_argument(
        "--platform", choices=PLATFORMS, default=OWN_PLATFORM, help="another than this machine's is emulated"
    )
    parser.add_argument(
        "--cpu", help="oldest CPU that the kernels must run on, as LLVM names it, if not the platform's"
    )
    parser.add_argument("--offline", action="store_true", help="no network in builds; the base must hold Python and ps")
    parser.add_argument(
        "--try", dest="tried", choices=[name for name, *_ in images()], help="build just this stage's, with no kernels"
    )
    parser.add_argument("--push", action="store_true", help="push the stage images once all are built")
    parser.add_argument("--part", action="store_true", help="end each tag in the platform, as in -arm64, for --join")
    parser.add_argument("--join", action="store_true", help="build nothing; join the pushed parts under the plain tags")
    arguments = parser.parse_args()
    if not shutil.which(arguments.engine):
        parser.error(f"{arguments.engine} is not on the PATH. Install it, or choose the other --engine")
    return arguments


def tag_of(prefix: str, name: str, part: str = "") -> str:
    return f"{prefix}/unbraid-{name}:{VERSION}" + part.replace("linux/", "-")


def build_all(arguments: argparse.Namespace) -> list[str]:
    """Returns the tags of the stages' images."""
    machine, oldest_cpu = PLATFORMS[arguments.platform]
    with tempfile.TemporaryDirectory() as context:
        fill_context(Path(context), machine)

        def build(name: str, recipe: str, **values: str) -> str:
            tag = tag_of(arguments.prefix, name, arguments.platform if arguments.part else "")
            print(f"Building {tag}", flush=True)
            # A cached layer would not notice new wheels in a mounted context.
            options = ["--quiet", "--no-cache", f"--platform={arguments.platform}"]
            options += [f"--build-arg={key}={value}" for key, value in values.items()]
            options += ["--network=none"] if arguments.offline else []
            # Given a platform, podman would ask a registry even for an image that it has.
            options += ["--layers=false", "--pull=missing"] if arguments.engine == "podman" else []
            run(arguments.engine, "build", *options, "--file", HERE / f"{recipe}.Containerfile", "--tag", tag, context)
            return tag

        warm_up = "true" if arguments.tried else "python"
        base = build("base", "base", BASE_IMAGE=arguments.base_image, CPU=arguments.cpu or oldest_cpu, WARM_UP=warm_up)
        return [
            build(name, "stage", BASE_IMAGE=base, MODULE=module, PACKAGES=" ".join(packages))
            for name, module, *packages in images()
            if arguments.tried in (None, name)
        ]


def join_parts(engine: str, prefix: str) -> None:
    for name, *_ in images():
        tag, parts = tag_of(prefix, name), [tag_of(prefix, name, part) for part in PLATFORMS]
        if engine == "docker":
            run("docker", "buildx", "imagetools", "create", "--tag", tag, *parts)
        else:
            run("podman", "manifest", "create", "--amend", tag, *(f"docker://{part}" for part in parts))
            run("podman", "manifest", "push", "--all", tag, f"docker://{tag}")


def main() -> None:
    arguments = parse_arguments()
    if arguments.join:
        join_parts(arguments.engine, arguments.prefix)
        return
    for tag in build_all(arguments):
        if arguments.push:
            run(arguments.engine, "push", tag)


if __name__ == "__main__":
    main()
