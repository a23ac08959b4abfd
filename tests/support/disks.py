import resource
from contextlib import contextmanager


@contextmanager
def full_disk():
    """The kernel refuses this process every write to a file. Python ignores the signal that comes too."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
