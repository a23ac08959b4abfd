from airobe_core.link import BrokerSettings, Link
from airobe_core.topics import Packet
from airobe_testbed.processes import free_port
from support.programs import wait_for


def echo(link, payload):
    heard = []
    link.publish(Packet("echo", payload))
    wait_for(lambda: link.poll(0.05, heard.append) and heard)
    return [packet.payload for packet in heard]


def test_it_reconnects_and_resubscribes_after_the_broker_is_killed(mosquitto):
    with Link(mosquitto.settings, "a", ["echo"]) as link:
        assert link.wait_connected(60) and echo(link, b"1") == [b"1"]
        mosquitto.stop(kill=True)
        wait_for(lambda: not link.connected)
        assert not link.publish(Packet("echo", b"stale by the time it could be sent"))
        mosquitto.start()
        assert link.wait_connected(60) and echo(link, b"2") == [b"2"]


def test_a_burst_of_small_and_huge_packets_arrives_whole_and_in_order(mosquitto):
    # Far more than the broker sends unacknowledged, and some larger than a socket's buffer.
    payloads = [str(number).encode() * (200_000 if number % 100 == 0 else 1) for number in range(500)]
    heard = []
    with Link(mosquitto.settings, "a", ["echo"]) as link:
        assert link.wait_connected(60)
        for payload in payloads:
            link.publish(Packet("echo", payload))
        wait_for(lambda: link.poll(0.05, heard.append) and len(heard) >= len(payloads))
    assert [packet.payload for packet in heard] == payloads


def test_it_outlives_a_failing_handler(mosquitto, caplog):
    with Link(mosquitto.settings, "a", ["echo"]) as link:
        assert link.wait_connected(60)
        link.publish(Packet("echo", b"bad"))
        wait_for(lambda: link.poll(0.05, lambda _: 1 / 0) and "ZeroDivisionError" in caplog.text)
        assert echo(link, b"good") == [b"good"]


def test_leaving_sends_the_last_will(mosquitto):
    heard = []
    with Link(mosquitto.settings, "listener", ["will"]) as listener:
        with Link(mosquitto.settings, "a", will=Packet("will", b"gone")) as link:
            assert listener.wait_connected(60) and link.wait_connected(60)
        wait_for(lambda: listener.poll(0.05, heard.append) and heard)
    assert heard[0].payload == b"gone"


def test_a_missing_broker_is_named_as_the_problem():
    with Link(BrokerSettings(url=f"mqtt://127.0.0.1:{free_port()}"), "a") as link:
        assert wait_for(lambda: "check the address" in link.problem)
