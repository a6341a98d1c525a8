"""Another benchmark with AVX-512 hidden from packloop's compilers: python avx2.py [NAME [ARGUMENT...]].

By default it is Table II's case. IPOPT, PIQP and NumPy keep all that the processor has.
"""

import runpy
import sys
from pathlib import Path

from llvmlite import binding

features = binding.get_host_cpu_features()
features.update({name: False for name in features if name.startswith(("avx512", "avx10", "evex"))})
binding.get_host_cpu_features = lambda: features  # numba and the planner's kernel both ask here

name, *arguments = sys.argv[1:] or ("table_two", "200", "10")
sys.argv = [str(Path(__file__).with_name(f"{name}.py")), *arguments]
runpy.run_path(sys.argv[0], run_name="__main__")
