"""What can be known of the images without building them."""

import re
import runpy
import shutil
import subprocess
import sys
import tomllib

from nextflow.launcher import ROOT
from packaging.requirements import Requirement

from unbraid import __version__

IMAGES = runpy.run_path(str(ROOT / "containers" / "build.py"))["images"]()
IMPORT_WITHOUT = """
import sys
class Absent:
    def find_spec(name, *_):
        if name in {absent}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent)
import unbraid.cli.main, {module}
"""


def test_an_image_is_built_for_every_module():
    texts = (module.read_text() for module in (ROOT / "modules").glob("local/*/main.nf"))
    named = [name for text in texts for name in re.findall(r"container .*/unbraid-([\w-]+):", text)]
    assert sorted(named) == sorted(name for name, *_ in IMAGES)


def test_every_dependency_is_pinned_to_a_version_that_the_project_allows():
    pins = dict(re.findall(r"(?m)^([\w-]+)==(\S+)$", (ROOT / "containers" / "requirements.txt").read_text()))
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    declared = [need for need in declared if need.name not in ("flask", "plotly")]  # only `unbraid view` needs these
    assert [need.name for need in declared if need.name not in pins or pins[need.name] not in need.specifier] == []
    assert {package for _, _, *packages in IMAGES for package in packages} <= pins.keys()


def test_each_stage_imports_with_only_the_packages_of_its_image():
    optional = {package for _, _, *packages in IMAGES for package in packages}
    for module, absent in {(module, tuple(sorted(optional - set(packages)))) for _, module, *packages in IMAGES}:
        code = IMPORT_WITHOUT.format(absent=absent, module=module)
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        assert done.returncode == 0, f"add the package to the line of {module} in containers/images.txt:\n{done.stderr}"


def test_another_platform_gets_its_own_wheels_cpu_and_tags_under_buildkit(monkeypatch):
    calls = []
    monkeypatch.setattr(shutil, "which", lambda name: name)
    monkeypatch.setattr(
        subprocess, "run", lambda command, env: calls.append((command, env)) or subprocess.CompletedProcess(command, 0)
    )
    for options in (["--platform", "linux/arm64", "--part", "--push"], ["--join"]):
        monkeypatch.setattr(sys, "argv", ["build.py", "--engine", "docker", "--prefix", "lab", *options])
        runpy.run_path(str(ROOT / "containers" / "build.py"), run_name="__main__")
    assert {env["DOCKER_BUILDKIT"] for _, env in calls} == {"1"}
    download, _, base, *rest = (" ".join(map(str, command)) for command, _ in calls)
    assert "aarch64" in download and "x86_64" not in download
    assert "--platform=linux/arm64" in base and "CPU=generic" in base
    tag = f"lab/unbraid-report:{__version__}"
    assert f"docker push {tag}-arm64" in rest
    assert f"docker buildx imagetools create --tag {tag} {tag}-amd64 {tag}-arm64" in rest
