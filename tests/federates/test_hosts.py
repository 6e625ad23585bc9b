"""`broker` and `federate`: each part is started by itself, in a folder of its own."""

import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import psutil
import pytest

# What `ssh -L` does: it accepts at once, and closes if the far end is not there.
RELAY = """
import asyncio, sys

async def pipe(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
    finally:
        writer.close()

async def serve(reader, writer):
    try:
        far_reader, far_writer = await asyncio.open_connection(sys.argv[1], int(sys.argv[2]))
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))
    except OSError:
        writer.close()

async def main():
    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    print(f"127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()

asyncio.run(main())
"""


@pytest.fixture
def address():
    """Bound but not listening, which keeps other tests off the port and still lets the broker have it."""
    with socket.socket() as holder:
        if sys.platform == "linux":
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield f"127.0.0.1:{port}"


def start(place, name, address, *words, **options):
    if name == "broker":
        return place.command("broker", place.scenario, "--listen", address, "--out", place.out, *words, **options)
    return place.command("federate", name, place.scenario, "--broker", address, "--out", place.out, *words, **options)


def tunnel(place, address, prefix=()):
    relay = place.spawn(*prefix, sys.executable, "-c", RELAY, *address.split(":"))
    return relay.until(lambda: relay.text.endswith("\n") and relay.text.strip())


def is_connected(part, address):
    with suppress(psutil.NoSuchProcess):
        sockets = [item for process in part.descendants() for item in process.net_connections()]
        return any(item.status == "ESTABLISHED" and "{}:{}".format(*item.raddr) == address for item in sockets)
    return False


def busy_shares(parts, for_s=2.0):
    """Of one core, by each part's processes together."""

    def used_s():
        return [
            sum(sum(each.cpu_times()[:2]) for each in [part.process, *part.descendants()]) for part in parts.values()
        ]

    began, before = time.monotonic(), used_s()
    time.sleep(for_s)
    shares = [(now - then) / (time.monotonic() - began) for now, then in zip(used_s(), before, strict=True)]
    return dict(zip(parts, shares, strict=True))


def test_through_a_tunnel_with_the_broker_last_the_tables_are_those_of_one_host(site, address):
    def host():
        place = site(
            time={"steps": 10},
            profiles={"pv": {"file": "sun.csv"}},
            hil={"devices": [{"inverter": "big", "address": "emulated"}]},
        )
        (place.folder / "sun.csv").write_text("time,sun\n11:00,0.3\n11:10,0.9\n11:20,0.5\n11:30,0.6\n")
        return place

    alone = host().run()
    near_end = tunnel(site(), address)
    places = {name: host() for name in ("grid", "bridge", "controller", "player", "broker")}
    places["controller"].misbehave(5, "while not (HERE / 'go').exists(): time.sleep(0.01)")
    parts = {name: start(places[name], name, near_end) for name in ("grid", "bridge", "controller", "player")}
    parts["broker"] = start(places["broker"], "broker", address)
    parts["controller"].until(places["controller"].has_reached_mischief)
    assert {host for part in parts.values() for host in part.listening_hosts()} == {"127.0.0.1"}
    start(host(), "player", near_end).finish(2, "the player has already joined")  # and does the run no harm
    # Asleep, each takes about 0.03. Five that poll take 0.2 each even of two cores that have other work.
    assert max((shares := busy_shares(parts)).values()) < 0.15, shares
    (places["controller"].folder / "go").touch()
    for part in parts.values():
        part.finish(0)
    places["grid"].assert_same_tables(alone, but=["devices"])
    log = (places["grid"].out / "device_traffic.jsonl").read_text()
    assert '"released"' in log and log == (places["bridge"].out / "logs" / "device_traffic.jsonl").read_text()


def test_another_scenario_is_refused_before_any_write(site, address):
    hil = {"devices": [{"inverter": "big", "address": "emulated"}]}
    bench = site(hil=hil)
    parts = [start(site(hil=hil), "broker", address), start(bench, "bridge", address)]
    parts[1].until(lambda: is_connected(parts[1], address))
    start(site(hil=hil), "controller", address, "--set", "prices.grid=0.31").finish(2, "runs another scenario")
    for part in parts:
        part.finish(3, "the controller runs another scenario")
    assert '"write"' not in (bench.out / "logs" / "device_traffic.jsonl").read_text()


@pytest.fixture
def two_hosts():
    """Command prefixes for two network namespaces, joined by a cable named eth0. They vanish with their processes."""

    def hold(*command):
        holder = stack.enter_context(
            subprocess.Popen([*command, "sh", "-c", "echo; read _"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        if not holder.stdout.readline():
            pytest.skip("network namespaces cannot be made here")
        return holder.pid, ["nsenter", f"--target={holder.pid}", "--user", "--net", "--preserve-credentials"]

    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("network namespaces need unshare, nsenter and ip")
    with ExitStack() as stack:
        _, server = hold("unshare", "--user", "--map-root-user", "--net")
        pid, bench = hold(*server, "unshare", "--net")
        cable = f"ip link add eth0 type veth peer name eth0 netns {pid}"
        if subprocess.run([*server, *cable.split()], capture_output=True).returncode:
            pytest.skip("a veth pair cannot be made here")
        for number, host in enumerate((server, bench), 1):
            script = f"ip addr add 192.0.2.{number}/24 dev eth0 && ip link set eth0 up && ip link set lo up"
            subprocess.run([*host, "sh", "-c", script], check=True)
        yield server, bench


def test_a_cut_link_fails_the_run_on_both_hosts_and_the_bridge_goes_safe(two_hosts, site, emulator):
    (server, bench), address = two_hosts, "192.0.2.1:23500"
    device = emulator(prefix=bench)
    sections = {
        "time": {"steps": 10_000, "step_s": 0.5},
        "hil": {"devices": [device.entry()], "on_fault": "continue", "watchdog_s": 60},
    }
    places = {name: site(**sections) for name in ("broker", "grid", "controller", "player", "bridge")}
    places["controller"].misbehave(2, "time.sleep(600)")  # the others go on without it
    parts = {name: start(places[name], name, address, prefix=server) for name in places if name != "bridge"}
    bridge = start(places["bridge"], "bridge", tunnel(site(), address, bench), "--arm", prefix=bench)
    bridge.until(lambda: places["grid"].steps_recorded() >= 4)
    subprocess.run([*bench, "ip", "link", "set", "eth0", "down"], check=True)

    assert "WARNING" not in bridge.finish(3, "the broker at 127.0.0.1", "the link is cut")
    for part in parts.values():
        part.finish(3, "the bridge did not answer")
    summary = places["grid"].load().summary
    assert summary["status"] == "failed" and summary["late_steps"] >= 2 and "bridge's host" in summary["unreleased"][0]
    assert device.output() == (1500, 500)
