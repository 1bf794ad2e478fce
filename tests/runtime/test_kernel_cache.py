import os
import subprocess
import sys

CALLER = """
from callee import scaled
from unbraid.runtime.kernels import kernel

@kernel
def total(value):
    return scaled(value) + 1

print(total(10), sum(total.stats.cache_hits.values()))
"""
CALLEE = """
from unbraid.runtime.kernels import leaf

FACTOR = {factor}
{comment}
@leaf
def scaled(value):
    return FACTOR * value
"""


def test_a_kernel_is_compiled_again_just_when_something_that_it_uses_has_changed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def result_and_cache_hits(factor, comment=""):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor, comment=comment))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"], env=environment).split()

    assert result_and_cache_hits(2) == [b"21", b"0"]
    assert result_and_cache_hits(2, "# one\n# two") == [b"21", b"1"]
    assert result_and_cache_hits(3) == [b"31", b"0"]
