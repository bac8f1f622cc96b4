"""`python tests/widths.py ARGS` runs pytest once for each SIMD width that this processor has."""

import os
import subprocess
import sys

from numba.core.codegen import get_host_cpu_features

# The bytes of a vector: a processor of that width, and what it needs.
PROCESSORS = {
    16: ("x86-64", []),
    32: ("haswell", ["+avx", "+avx2", "+fma"]),
    64: ("skylake-avx512", ["+avx", "+avx2", "+fma", "+avx512f", "+avx512vl"]),
}


def available():
    """The widths that this processor can run, from the narrowest."""
    own = set(get_host_cpu_features().split(","))
    return [width for width, (_, needs) in PROCESSORS.items() if own >= {"+sse2", *needs}]


def pytest_at(width, *arguments, **options):
    """In a process in which numba compiles for that width."""
    name, needs = PROCESSORS[width]
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ",".join(needs)}
    return subprocess.run([sys.executable, "-m", "pytest", *arguments], env=environment, **options)


if __name__ == "__main__":
    for width in available():
        print(f"With vectors of {width} bytes:", flush=True)
        if code := pytest_at(width, *sys.argv[1:]).returncode:
            sys.exit(code)
