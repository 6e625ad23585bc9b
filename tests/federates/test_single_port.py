import json
import socket
import subprocess
import sys
from pathlib import Path

import helics

STOCK_BROKER = Path(helics.__file__).parent / "install" / "bin" / "helics_broker"


def test_a_relay_tells_a_stock_single_port_broker_from_ours_and_passes_over_what_is_neither(site, port):
    place = site()
    program = f"from federates.single_port.relay import start_relay; print(start_relay('127.0.0.1', {port}))"
    with socket.create_server(("127.0.0.1", port)) as stranger:
        stranger.settimeout(60)
        asking = subprocess.Popen(
            [sys.executable, "-c", program], stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]
        )
        for answer in (b"", b"SSH-2.0\r\n", json.dumps(["ports"]).encode() + b"\n"):
            with stranger.accept()[0] as caller:
                caller.recv(1)
                caller.sendall(answer)
    place.spawn(STOCK_BROKER, "-f1", "--coretype=zmq_ss", f"--port={port}", "--local_interface=tcp://127.0.0.1")
    try:
        assert asking.communicate(timeout=60)[0].strip() == b"None"
    finally:
        asking.kill()
