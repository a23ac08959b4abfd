from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airobe_core.slots import Slots, from_iso, to_iso
from airobe_core.timetable import TimeTable

ZONES = ["Europe/Stockholm", "Asia/Kolkata", "America/Santiago", "Asia/Kathmandu", "UTC"]


@pytest.mark.parametrize(
    ("day", "count"), [(date(2025, 3, 30), 92), (date(2025, 6, 1), 96), (date(2025, 10, 26), 100)]
)
def test_a_local_day_has_as_many_slots_as_its_clock_says(day, count):
    slots = Slots(15, "Europe/Stockholm")
    start_s = slots.midnight(day)
    assert slots.count(start_s, slots.day_start(start_s, 1)) == count


@given(st.sampled_from([15, 30, 60]), st.sampled_from(ZONES), st.floats(1.6e9, 1.9e9))
def test_every_moment_lies_in_one_slot_of_its_own_local_day(minutes, zone, time_s):
    slots = Slots(minutes, zone)
    start_s = slots.floor(time_s)
    assert (
        slots.day_start(time_s) <= start_s <= time_s < start_s + slots.seconds <= slots.day_start(time_s, 1)
    )
    assert slots.local(start_s).minute % minutes == 0


def test_a_time_without_a_zone_is_refused():
    assert to_iso(from_iso("2025-06-02T12:00:00+02:00")) == "2025-06-02T10:00:00Z"
    with pytest.raises(ValueError, match="no zone"):
        from_iso("2025-06-02T12:00:00")


@given(st.lists(st.floats(0, 100), min_size=1, max_size=9), st.sampled_from([300, 900, 1800]))
def test_resampling_there_and_back_changes_nothing(values, step_s):
    hourly = TimeTable(7200, 3600, {"kw": np.array(values)})
    assert hourly.resampled(step_s).resampled(3600).columns["kw"] == pytest.approx(values)
