"""One member, wrong or invented, cannot move the others' batteries or bills."""

import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_coordinator.config import CoordinatorConfig
from airobe_coordinator.dashboard import views
from airobe_coordinator.dashboard.snapshot import take
from airobe_coordinator.members.revocations import RevocationWatch
from airobe_coordinator.members.silence import SilenceLog
from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.documents import load_toml
from airobe_core.errors import InputError
from airobe_core.stores import LoadReading
from airobe_core.topics import Packet
from support.community import Community
from support.messages import MIDNIGHT_S as T

HOME = {"battery_kwh": 20, "battery_kw": 15, "pv_peak_kw": 15, "wind_peak_kw": 0}
HOME |= {"import_limit_kw": 24.2, "export_limit_kw": 24.2}


def rated(**more):
    return Community(slot_minutes=15, site_defaults=HOME, overload_factor=1.25, **more)


def sample(**values):
    return m.Sample(**{"time": T - 900, "seconds": 900, "load_kw": 1, "pv_kw": 0, "battery_kw": 0} | values)


def objection(community, site, message):
    roster = community.coordinator.roster
    return roster.objection(roster.sites[site], message, T)


def warnings_of(community, site):
    roster = community.coordinator.roster
    return " ".join(roster.warnings(roster.sites[site], community.now_s))


def test_watts_given_as_kilowatts_move_no_neighbours_battery():
    sent = []
    for wrong in (False, True):
        community = rated()
        community.join("a", load_kw=0.9, battery=None)
        community.join("b", load_kw=2)
        community.step()
        community.now_s += 10
        if wrong:
            community.read("a", 900, energy_kwh=0)
            community.forecast("a", 900)
        community.step()
        sent.append(community.sent["b"].battery_kw)
    assert sent[1] == pytest.approx(sent[0])
    assert "import_limit_kw" in warnings_of(community, "a")


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"load_kw": 40}, "import_limit_kw"),
        ({"steered_kw": 40}, "import_limit_kw"),
        ({"unsteered_kw": 400}, "import_limit_kw"),
        ({"import_kw": 40}, "import_limit_kw"),
        ({"curtailed_kw": 400}, "import_limit_kw"),
        ({"export_kw": 40}, "export_limit_kw"),
        ({"pv_kw": 22, "battery_kw": -15}, "export_limit_kw"),
        ({"pv_kw": 900, "load_kw": 900}, "pv_peak_kw"),
        ({"wind_kw": 5}, "wind_peak_kw"),
        ({"battery_kw": -25, "load_kw": 25}, "battery_kw"),
        ({"energy_kwh": 500}, "capacity"),
    ],
)
def test_a_sample_beyond_a_rating_is_refused_by_that_ratings_name(values, key):
    community = rated()
    community.join("a")
    assert key in objection(community, "a", sample(**values))


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"battery_range_kw": (5000, 5000)}, "battery_kw"),
        ({"battery_range_kw": (-5000, -5000)}, "battery_kw"),
        ({"loads": {"car": LoadReading(power_kw=900)}}, "import_limit_kw"),
        ({"battery_range_kw": (-5000, 5000), "loads": {"car": LoadReading(power_kw=22)}}, None),
    ],
)
def test_the_parts_of_a_reading_are_held_to_the_ratings_too(values, key):
    community = rated()
    community.join("a")
    found = objection(community, "a", m.Reading(time=T, load_kw=1, pv_kw=0, **values))
    assert key in found if key else found is None


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(0, 15), st.floats(-15, 15), st.floats(-24.2, 24.2), st.floats(0, 1))
def test_nothing_that_a_home_can_do_within_its_ratings_is_refused(pv_kw, battery_kw, grid_kw, steered_share):
    community = rated()
    community.join("a")
    use_kw = max(grid_kw + pv_kw - battery_kw, 0)
    values = {"load_kw": use_kw * (1 - steered_share), "steered_kw": use_kw * steered_share}
    values |= {"pv_kw": pv_kw, "battery_kw": battery_kw}
    assert objection(community, "a", sample(**values)) is None
    assert objection(community, "a", m.Reading(time=T, grid_kw=grid_kw, **values)) is None


def test_a_sites_own_ratings_replace_only_the_defaults_that_they_name():
    school = {"id": "school", "import_limit_kw": 86, "feeder": "north"}
    community = rated(sites=[school], feeders=[{"id": "north"}])
    for site in ("school", "home"):
        community.join(site)
    entry = community.coordinator.roster.sites["school"]
    assert (entry.feeder, entry.import_limit_kw, entry.export_limit_kw) == ("north", 86, 24.2)
    assert objection(community, "school", sample(load_kw=80)) is None
    assert objection(community, "home", sample(load_kw=80))
    assert objection(community, "home", m.Reading(time=T, grid_kw=80))


def test_a_battery_beyond_its_rating_is_steered_as_rated_and_flagged():
    community = rated()
    huge = Battery(capacity_kwh=1e6, min_kwh=30, max_charge_kw=500, max_discharge_kw=5)
    community.join("a", battery=huge, energy_kwh=400, pv_peak_kw=99)
    roster = community.coordinator.roster
    site = roster.sites["a"]
    assert site.description.battery == Battery(
        capacity_kwh=20, min_kwh=20, max_charge_kw=15, max_discharge_kw=5
    )
    assert (site.description.pv_peak_kw, site.reading.energy_kwh) == (15, 20)
    assert roster.controllable(site, T) and "rating of 20" in warnings_of(community, "a")
    community.join("a")
    assert warnings_of(community, "a") == ""


def test_a_description_beyond_any_site_is_refused_and_not_cut():
    community = rated()
    community.join("a")
    roster = community.coordinator.roster
    before = roster.sites["a"].description
    in_watts = Battery(capacity_kwh=10, max_charge_kw=5000, max_discharge_kw=5000)
    community.say("a", before.model_copy(update={"battery": in_watts}))
    assert roster.sites["a"].description == before and roster.refused.total() == 1


def test_a_wild_upper_quantile_is_cut_to_what_the_site_could_draw():
    community = rated()
    community.join("a", battery=None)
    band = m.Band(low=[0], mid=[1], high=[3000])
    community.say("a", m.Forecast(time=T + 1, start=T, slot_minutes=15, load_kw=band))
    assert community.coordinator.roster.sites["a"].forecast.bands[0, :, 0] == pytest.approx([0, 1, 30.75])


@pytest.mark.parametrize(
    ("tables", "mend"),
    [
        ('[[feeders]]\nid = "a"\nparent = "x"', "feeders.'a'..parent: there is no feeder 'x'"),
        ('[[feeders]]\nid = "a"\nparent = "b"\n[[feeders]]\nid = "b"\nparent = "a"', "loop, a -> b -> a"),
        ('[[sites]]\nid = "s"\nfeeder = "x"', "sites.'s'..feeder: there is no feeder"),
        ('[[sites]]\nid = "s"\n[[sites]]\nid = "s"', "given twice"),
        ("[site_defaults]\nbatery_kwh = 5", "battery_kwh"),
    ],
)
def test_a_mistake_in_ratings_or_feeders_is_named(tmp_path, tables, mend):
    head = 'community = "c"\ntimezone = "UTC"\n[prices]\nsource = "file"\npath = "p.csv"\n'
    (tmp_path / "c.toml").write_text(head + tables)
    with pytest.raises(InputError, match=mend):
        load_toml(tmp_path / "c.toml", CoordinatorConfig)


@pytest.mark.parametrize("says_so", [True, False])
def test_a_simulated_site_is_planned_and_booked_apart(says_so):
    alone, mixed = rated(), rated(sites=[] if says_so else [{"id": "toy", "simulated": True}])
    mixed.join("toy", load_kw=4, simulated=says_so)
    mixed.say("toy", m.Telemetry(samples=[sample(load_kw=4)]))
    for community in (alone, mixed):
        community.join("real", load_kw=0.5)
        said = community.step()
    assert mixed.sent["real"].battery_kw == alone.sent["real"].battery_kw
    assert mixed.schedule.outlook.sites == ["real"] and len(mixed.sent["toy"].battery_kw) > 1
    assert [site for site, message in said if isinstance(message, m.Receipt)] == ["toy"]
    assert not (mixed.coordinator.ledger.books.net_kw(["toy"], T - 900, 1) > 0).any()
    of_community = [[line for line in each.lines if line.startswith("day_ahead")] for each in (alone, mixed)]
    assert of_community[0] == of_community[1] != []
    assert any(line.startswith("telemetry") for line in mixed.lines)
    assert views.overview(take(mixed.coordinator, T, [], None), None)["now"]["load_kw"] == 0.5
    assert "not billed: toy" in " ".join(mixed.coordinator.warnings(T))


def test_the_dashboard_shows_the_plan_of_a_wholly_simulated_community():
    community = rated()
    community.join("toy", load_kw=4, simulated=True)
    community.step()
    snapshot = take(community.coordinator, T, [], None)
    assert views.overview(snapshot, None)["next"] and snapshot.unready is None
    assert community.coordinator.controller.scheduler.day is None


def test_a_site_that_has_left_is_not_brought_back_by_its_last_messages():
    community = rated()
    community.join("a")
    community.coordinator.hear_packet(Packet(community.coordinator.topics.topic(m.Description, "a"), b""), T)
    community.read("a", 1)
    community.say("a", m.Status(state="offline"))
    community.say("stranger", m.Status(state="offline"))
    assert community.coordinator.roster.sites == {}
    community.join("a")
    assert [site.id for site in community.coordinator.roster.members()] == ["a"]


def test_a_site_that_has_left_stays_gone_across_a_restart_until_it_describes_itself(tmp_path):
    community = rated(state_dir=tmp_path)
    community.join("a")
    community.coordinator.roster.forget("a")
    for known in ([], ["a"]):
        community.coordinator.close()
        community = rated(state_dir=tmp_path)
        community.forecast("a", 1)
        assert list(community.coordinator.roster.sites) == known
        community.join("a")


def test_a_revoked_site_stays_gone_whatever_it_sends_until_it_is_let_in_again():
    community = rated()
    roster = community.coordinator.roster
    community.join("a")
    roster.revoke({"a"})
    community.join("a")
    community.say("a", m.Telemetry(samples=[sample()]))
    assert (roster.sites, community.step()) == ({}, [])
    roster.revoke(())
    community.join("a")
    assert community.step()


def test_a_damaged_list_of_revoked_sites_lets_nobody_back_in(tmp_path):
    path = tmp_path / "revoked.json"
    watch = RevocationWatch(path)
    assert not watch.changed() and not watch.sites
    path.write_text('{"sites": ["a"]}')
    assert watch.changed() and watch.sites == {"a"}
    path.write_text("{")
    assert watch.changed() and watch.sites == {"a"} and watch.warnings
    with pytest.raises(InputError, match=r"revoked\.json"):
        RevocationWatch(path)


def test_the_log_says_once_when_a_site_falls_silent_and_when_it_returns(caplog):
    community = rated()
    community.join("a")
    community.say("mute", m.Description(slot_minutes=15))
    silence = SilenceLog(community.coordinator.roster, 60)
    with caplog.at_level(logging.INFO):
        for community.now_s in range(int(T), int(T) + 400, 10):
            if not T + 100 < community.now_s < T + 300:
                community.read("a", 1)
            silence.watch(community.now_s)
    assert caplog.messages == [
        "silent: site 'mute' (no usable reading)",
        "silent: site 'a' (no usable reading)",
        "back again: site 'a' after 200 s",
    ]


def test_a_simulated_site_whose_description_is_refused_is_still_not_billed():
    community = rated()
    community.say("toy", m.Description(slot_minutes=60, simulated=True))
    community.say("toy", m.Telemetry(samples=[sample(load_kw=4)]))
    assert [site for site, _ in community.step()] == ["toy"]
    assert not (community.coordinator.ledger.books.net_kw(["toy"], T - 900, 1) > 0).any()
