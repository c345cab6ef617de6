"""nginx, configured as docs/deployment.md says."""

import os
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from required_tools import need
from servers import free_port, wait_until

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
MANUAL = Path(__file__).parents[2] / "docs/deployment.md"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, replicas, *, example=0, changes=None):
    """Only the ports, and the texts in `changes`, differ from the manual."""
    need(NGINX, "nginx")
    ports = {"8080": free_port(), **{str(8001 + at): replica.port for at, replica in enumerate(replicas)}}
    given = re.findall(r"```nginx\n(.*?)```", MANUAL.read_text(), re.DOTALL)[example]
    block = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(ports[port[0]]), given)
    for old, new in (changes or {}).items():
        assert old in block
        block = block.replace(old, new)
    paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    frame = "daemon off; master_process off; pid pid; error_log stderr; events {}"
    (folder / "nginx.conf").write_text(f"{frame} http {{ access_log off; {paths}\n{block} }}")
    with subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf"]) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_listening(ports["8080"]), what="nginx")
            assert process.poll() is None, "nginx has refused the configuration"
            yield f"http://127.0.0.1:{ports['8080']}"
        finally:
            process.terminate()
