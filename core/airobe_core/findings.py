"""What the two `check` commands share."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

Finding = tuple[bool, str]  # whether it is well, and what was seen or is to be mended


def print_findings(sections: Mapping[str, Iterable[Finding]], reassurance: str) -> bool:
    """Print each finding as it is made, and say whether all is well."""
    faults = 0
    for title, findings in sections.items():
        print(title, flush=True)
        for good, text in findings:
            print(f"  {'ok  ' if good else 'FAIL'}  {text}", flush=True)
            faults += not good
    print(f"{faults} to mend." if faults else "All is well.", reassurance)
    return not faults


def check_state_dir(state_dir: Path) -> Finding:
    """Nothing is created: the daemon may run as another user than the check."""
    folder = state_dir.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return True, f"state_dir {folder} can be written"
    return False, f"state_dir {folder} cannot be written by this user; check {nearest}"
