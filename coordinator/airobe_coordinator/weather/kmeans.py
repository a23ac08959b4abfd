"""tslearn's k-means with dynamic time warping, run in a process of its own.

Compiling tslearn's kernels takes numba 11 s in every process, and a fit this small takes 1 to 3 s without
them. Numba can only be switched off for a whole process. The child also takes its memory away with it.
"""

import json
import os
import subprocess
import sys

import numpy as np
from numpy.typing import NDArray

WARP_STEPS = 1  # the Sakoe-Chiba radius
_TIME_LIMIT_S = 600


class ClusteringError(Exception):
    pass


def cluster_centres(series: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """The centres of `count` clusters of series shaped (series, step, channel). Seeded."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", __file__],
            input=json.dumps([series.tolist(), count]),
            env=os.environ | {"NUMBA_DISABLE_JIT": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=_TIME_LIMIT_S,
            check=True,
        )
        return np.array(json.loads(child.stdout.splitlines()[-1]), float)
    except subprocess.CalledProcessError as error:
        raise ClusteringError(error.stderr.strip().rpartition("\n")[2] or "tslearn was stopped") from None
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusteringError(str(error)) from None


def _main() -> None:
    from tslearn.clustering import TimeSeriesKMeans

    series, count = json.load(sys.stdin)
    band = {"global_constraint": "sakoe_chiba", "sakoe_chiba_radius": WARP_STEPS}
    model = TimeSeriesKMeans(count, metric="dtw", metric_params=band, max_iter=5, random_state=0)
    centres = model.fit(np.array(series)).cluster_centers_
    if centres is None:
        sys.exit("the days are too much alike")
    print(json.dumps(centres.tolist()))


if __name__ == "__main__":
    _main()
