"""What the two `check` commands share."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

# Whether it is well, and what was seen or is to be mended. None warns of something that may be meant.
Finding = tuple[bool | None, str]
LABELS = {True: "ok  ", None: "WARN", False: "FAIL"}


def print_findings(sections: Mapping[str, Iterable[Finding]], reassurance: str) -> bool:
    """Print each finding as it is made, and say whether nothing is to be mended."""
    faults = warnings = 0
    for title, findings in sections.items():
        print(title, flush=True)
        for good, text in findings:
            print(f"  {LABELS[good]}  " + text.replace("\n", "\n" + 10 * " "), flush=True)
            faults += good is False
            warnings += good is None
    noted = f", but for {warnings} warning{'s' * (warnings > 1)}" if warnings else ""
    print(f"{faults} to mend." if faults else f"All is well{noted}.", reassurance)
    return not faults


def check_state_dir(state_dir: Path) -> Finding:
    """Nothing is created: the daemon may run as another user than the check."""
    folder = state_dir.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return True, f"state_dir {folder} can be written"
    return False, f"state_dir {folder} cannot be written by this user; check {nearest}"
