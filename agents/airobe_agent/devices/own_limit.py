"""Telling airobe's output limit from one that the owner or the grid operator sets meanwhile."""

import math
from collections import deque

from airobe_agent.devices.owner_settings import OwnerSettings

CONTROL = "pv_limit_kw"
WRITTEN = ("airobe_before", "airobe_last")  # beside the owner's settings, so that they outlast a crash


class OwnLimit:
    """The limits that airobe has lately written to one device, in the caller's unit."""

    def __init__(self, owner: OwnerSettings) -> None:
        saved = owner.saved(CONTROL) or {}
        self._owner = owner
        # A device may show a new limit late.
        self._recent = deque((saved[key] for key in WRITTEN if key in saved), maxlen=4)
        self._taken = False  # the device has shown the last one

    def writing(self, limit: float) -> None:
        """Call before each write, once the owner's settings are saved."""
        if not self._recent or limit != self._recent[-1]:
            self._taken = False
            before = self._recent[-1] if self._recent else limit
            self._recent.append(limit)
            saved = self._owner.saved(CONTROL) or {}
            self._owner.replace(CONTROL, saved | dict(zip(WRITTEN, (before, limit), strict=True)))

    def is_foreign(self, in_force: float, tolerance: float) -> bool:
        """Whether someone else has set the limit in force.

        A looser one counts only after ours was seen there, as it may be the lowest that the device takes.
        """
        if not self._recent or in_force == math.inf:
            return False
        self._taken |= abs(in_force - self._recent[-1]) <= tolerance
        if any(abs(in_force - own) <= tolerance for own in self._recent):
            return False
        return self._taken or in_force < self._recent[-1]

    def clear(self) -> None:
        """Call when the owner's settings are back."""
        self._recent.clear()
