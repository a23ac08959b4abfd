"""Revert timers, by which a device ends a command that is not renewed."""

import math

from airobe_agent.devices.driver import Control

MAX_TIMER_S = 28_800  # the most that Fronius takes


def timer_s(valid_s: float) -> int:
    """The timer's setting for a command. Never 0, which turns a revert timer off."""
    return min(max(math.ceil(valid_s), 1), MAX_TIMER_S)


def renewal_s(repeat_s: float | None, *timers_s: float | None) -> float | None:
    """When to write again: halfway through the shortest timer, and at least every `repeat_s`."""
    return min(filter(None, [repeat_s, *(timer / 2 for timer in timers_s if timer)]), default=None)


def no_timer(control: Control, why: str) -> str:
    """The warning for a command in force that no revert timer would end."""
    return f"no working revert timer: {control} stays in force if the agent dies; {why}"
