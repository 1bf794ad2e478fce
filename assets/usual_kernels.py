"""List the kernels that the demo calls, so that a first analysis can compile them side by side.

Run it after adding a kernel, or changing what one takes.
"""

import json
import sys
import tempfile
from pathlib import Path

from unbraid.pipeline.compile_ahead import USUAL_KERNELS
from unbraid.pipeline.demo import run_demo
from unbraid.runtime.compiling import Kernel
from unbraid.runtime.signatures import described, name_of


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        run_demo(Path(scratch), threads=1)
    modules = [module for name, module in sys.modules.items() if name.startswith("unbraid.")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    lines = [
        json.dumps([name_of(kernel), [described(kind) for kind in signature]], separators=(",", ":"))
        for kernel in kernels
        for signature in kernel.signatures
    ]
    USUAL_KERNELS.write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    main()
