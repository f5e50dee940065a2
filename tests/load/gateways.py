"""Starts either gateway on one core, and the load on another."""

import contextlib
import json
import os
import socket
import subprocess
import time
from pathlib import Path
from typing import Iterator

HERE = Path(__file__).parent
RELEASE = HERE.parent.parent / "target" / "release"
GATEWAY_CORE, LOAD_CORE = (["taskset", "--cpu-list", str(core)] for core in sorted(os.sched_getaffinity(0))[:2])
NAMES = ["ringbridge", "peer"]

# Everything that bears on speed or sound is left at its default.
CONFIG = """
domain = "gw.test"
sip.listen = ["udp://127.0.0.1:5060"]
media.bind = "127.0.0.1"
user = [{ name = "alice", password = "correct horse" }]
trunk = [{ name = "pstn", address = "udp://127.0.0.1:5070" }, { name = "sipp", address = "udp://127.0.0.1:5072", accept_from = ["127.0.0.1:5072"] }]
route = [{ match = "9*", from = ["user:alice", "trunk:sipp"], to = ["trunk:pstn"] }]
"""


def commands(name: str, transcodes: bool, scratch: Path, extra_config: str) -> list[list[str]]:
    if name == "ringbridge":
        (scratch / "ringbridge.toml").write_text(CONFIG + extra_config)
        return [[str(RELEASE / "ringbridge"), "--config", str(scratch / "ringbridge.toml")]]
    flags = "codec-mask-all codec-transcode-PCMU" if transcodes else " "
    rtpengine = "rtpengine --config-file=none --foreground --log-stderr --log-level=4 --table=-1 --interface=127.0.0.2 --listen-ng=127.0.0.1:2223"
    rtpengine += " --port-min=10000 --port-max=32000 --delete-delay=0 --num-threads=1 --media-num-threads=1"
    kamailio = f"kamailio -f {HERE / 'peer.cfg'} -DD -E -m 512 -M 16 -x tlsf -Y {scratch} -w {scratch}"
    return [rtpengine.split(), [*kamailio.split(), "-A", f'TRANSCODING="{flags}"']]


def family(pid: int) -> list[int]:
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(descendant for child in children for descendant in family(int(child)))]


@contextlib.contextmanager
def running(name: str, transcodes: bool, scratch: Path, extra_config: str = "", is_pinned: bool = True) -> Iterator[list[int]]:
    """Gives the ids of all the gateway's processes."""
    processes = []
    with open(scratch / f"{name}.log", "w") as log:
        try:
            for command in commands(name, transcodes, scratch, extra_config):
                processes.append(subprocess.Popen((GATEWAY_CORE if is_pinned else []) + command, stdout=log, stderr=log))
                time.sleep(0.7)
            socket.create_connection(("127.0.0.1", 8080)).close()
            yield [pid for process in processes for pid in family(process.pid)]
        finally:
            for process in reversed(processes):
                process.send_signal(2 if name == "ringbridge" else 15)
                try:
                    process.wait(5)
                except subprocess.TimeoutExpired:
                    for pid in family(process.pid):
                        os.kill(pid, 9)
                    process.wait()


def run_load(name: str, scratch: Path, is_pinned: bool = True, **options: float) -> dict:
    flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items() if value is not False]
    with running(name, bool(options.get("opus")), scratch, is_pinned=is_pinned) as pids:
        command = [str(RELEASE / "examples" / "load"), f"--speech={scratch}", f"--pids={','.join(map(str, pids))}", *flags]
        return json.loads(subprocess.run((LOAD_CORE if is_pinned else []) + command, check=True, stdout=subprocess.PIPE, timeout=600).stdout)
