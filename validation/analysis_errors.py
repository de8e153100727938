"""Do the error bars of a trajectory's averages match the scatter of independent series of mean zero?"""

import sys

import numpy as np

from support.correlated_series import SERIES, misses

if __name__ == "__main__":
    worst = 0.0
    for name in SERIES:
        spreads = [np.sqrt(np.mean(misses(name, 1000, length) ** 2)) for length in (1000, 4000, 16000)]
        print(f"{name:24} RMS miss in error bars, at 1,000, 4,000 and 16,000 steps:", *np.round(spreads, 2))
        worst = max(worst, *spreads[1:])
    sys.exit(int(worst > 1.2))
