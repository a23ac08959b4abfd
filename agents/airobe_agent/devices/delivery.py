"""What a battery really delivers, judged from its measured power and the commands that it was given."""

import math
from collections import deque

from airobe_core.battery import Battery

RESPONSE_S = 12.0  # hybrids answer within 2 to 10 s, and their measurement takes a moment more
REMEMBERED_S = 900.0  # a shortfall that has not been seen for so long is taken to be over
OFFSET_KW = 0.25  # standby power, meter offsets and the default deadband
SHARE = 0.05  # of the command: conversion losses, where power is measured on the DC side


def tolerance_kw(told_kw: float) -> float:
    """How far a healthy battery's power may lie from its command."""
    return OFFSET_KW + SHARE * abs(told_kw)


class Delivery:
    """The range of power that a battery is known to deliver: its ratings, until it lastingly falls short.

    A cold battery has a low `highest_kw`. One that charges to calibrate itself has a `lowest_kw` above zero.
    """

    def __init__(self, battery: Battery) -> None:
        self._rated_kw = (-battery.max_discharge_kw, battery.max_charge_kw)
        self.lowest_kw, self.highest_kw = self._rated_kw
        self.told_kw: deque[float] = deque()  # each command that it may still be answering, oldest first
        self._told_s: deque[float] = deque()
        self._short_s = [-math.inf, -math.inf]  # when it was last seen held at each end

    @property
    def narrowed(self) -> bool:
        return (self.lowest_kw, self.highest_kw) != self._rated_kw

    def tell(self, power_kw: float | None, now_s: float) -> None:
        """Note a command. None: the battery is not steered."""
        if power_kw is None or (self._told_s and now_s < self._told_s[-1]):
            self.told_kw.clear()
            self._told_s.clear()
        if power_kw is not None and (not self.told_kw or power_kw != self.told_kw[-1]):
            self.told_kw.append(power_kw)
            self._told_s.append(now_s)

    def observe(self, power_kw: float, now_s: float) -> float:
        """Returns the kW by which the power lies above all recent commands, or below them if negative."""
        told_kw, told_s, missed_kw = self.told_kw, self._told_s, 0.0
        while len(told_s) > 1 and told_s[1] <= now_s - RESPONSE_S:
            told_kw.popleft()
            told_s.popleft()
        if told_s and told_s[0] <= now_s - RESPONSE_S:
            nearest_kw = min(max(power_kw, min(told_kw)), max(told_kw))
            if abs(power_kw - nearest_kw) > tolerance_kw(nearest_kw):
                missed_kw = power_kw - nearest_kw
        lowest_kw, highest_kw = self._rated_kw
        if missed_kw or self.narrowed:
            power_kw = min(max(power_kw, lowest_kw), highest_kw)
            if missed_kw > 0:
                self.lowest_kw, self._short_s[0] = power_kw, now_s
            elif missed_kw < 0:
                self.highest_kw, self._short_s[1] = power_kw, now_s
            if abs(now_s - self._short_s[0]) < REMEMBERED_S:
                lowest_kw = min(self.lowest_kw, power_kw)
            if abs(now_s - self._short_s[1]) < REMEMBERED_S:
                highest_kw = max(self.highest_kw, power_kw)
            self.lowest_kw, self.highest_kw = lowest_kw, highest_kw
        return missed_kw
