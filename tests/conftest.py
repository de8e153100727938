import os
import sys
from pathlib import Path

# The tests start qmcforce, i-pi and mpiexec, which sit beside Python even if its environment is not active.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
