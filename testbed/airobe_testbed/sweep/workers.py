"""Where a sweep's cases run: on this machine's cores, or on a Dask cluster. Both yield them as they end."""

import sys
import warnings
from collections.abc import Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, as_completed
from typing import Any

import joblib

from airobe_core.errors import InputError, RunError
from airobe_testbed.sweep.cases import Case, run_case

CONNECT_PATIENCE_S = 10

Finished = Generator[tuple[str, str], None, None]


def on_cores(cases: Mapping[str, Case], contents: Mapping[str, bytes], jobs: int | None) -> Finished:
    """joblib's workers, unlike the standard library's, can run a class that a notebook defines."""
    count = min(jobs or joblib.cpu_count(), len(cases))
    parallel = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks which were still being processed")  # after Ctrl-C
            yield from parallel(joblib.delayed(run_case)(key, case, contents) for key, case in cases.items())
    except BrokenExecutor:
        raise RunError("a worker process died, perhaps for lack of memory; lower --jobs") from None


def on_dask(cases: Mapping[str, Case], contents: Mapping[str, bytes], address: str) -> Finished:
    """The tables travel through the scheduler, once."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; run pip install 'airobe[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: {error}; give the address that `dask scheduler` prints, tcp://HOST:PORT"
        ) from None
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        if not client.nthreads():
            print(f"waiting for a worker to join {address}", file=sys.stderr)
        # As a task's result, unlike scattered data, they outlive the loss of any worker.
        tables: Any = client.submit(dict, list(contents.items()), pure=False)
        executor = client.get_executor(pure=False)
        try:
            for future in as_completed([executor.submit(run_case, *pair, tables) for pair in cases.items()]):
                yield future.result()
        except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
            raise RunError(
                f"--scheduler {address}: {type(error).__name__}: {error}; check that the cluster runs and "
                "that each worker has airobe installed, and run the sweep again"
            ) from None
