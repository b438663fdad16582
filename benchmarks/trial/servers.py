"""The trial's servers, on loopback. The application and PostgreSQL have core 1, and all else core 0."""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

POSTGRES = max(Path("/usr/lib/postgresql").glob("*/bin"))
AS_POSTGRES = {"user": "postgres"} if os.geteuid() == 0 else {}
NGINX = """
daemon off; pid {folder}/nginx.pid; error_log {folder}/nginx.err; events {{}}
http {{
  log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
                   '"$http_referer" "$http_user_agent" $request_time $msec';
  access_log {log} timed;
  server {{ listen 127.0.0.1:{nginx}; location / {{ proxy_pass http://127.0.0.1:{app}; }} }}
}}
"""
PROMETHEUS = """
global: {{scrape_interval: 2s}}
scrape_configs:
  - {{job_name: shop, static_configs: [{{targets: ["127.0.0.1:{app}"]}}]}}
  - {{job_name: node, static_configs: [{{targets: ["127.0.0.1:{node}"]}}]}}
"""


def free_ports(*names: str) -> dict[str, int]:
    with ExitStack() as stack:
        return {
            name: stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for name in names
        }


@contextmanager
def serving(command: list, port: int, core: int, **options) -> Iterator[None]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(["taskset", "-c", str(core), *map(str, command)], **quiet, **options)
    try:
        for _ in range(300):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        else:
            sys.exit(f"{command[0]} did not start")
        time.sleep(2)
        yield
    finally:
        process.terminate()
        process.wait(60)


@contextmanager
def database_and_monitors(folder: Path, ports: dict[str, int], schema: str) -> Iterator[None]:
    (data := folder / "postgres").mkdir()
    if AS_POSTGRES:
        shutil.chown(data, "postgres")
    subprocess.run(
        [POSTGRES / "initdb", "-U", "shop", data], capture_output=True, check=True, cwd=data, **AS_POSTGRES
    )
    (folder / "prometheus.yml").write_text(PROMETHEUS.format(**ports))
    postgres = [POSTGRES / "postgres", "-D", data, "-p", ports["postgres"], "-h", "127.0.0.1", "-k", ""]
    node = ["prometheus-node-exporter", f"--web.listen-address=127.0.0.1:{ports['node']}"]
    node += ["--collector.disable-defaults", "--collector.cpu"]
    prometheus = [
        "prometheus",
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/tsdb",
    ]
    prometheus += [f"--web.listen-address=127.0.0.1:{ports['prometheus']}"]
    with (
        serving(postgres, ports["postgres"], 1, cwd=data, **AS_POSTGRES),
        serving(node, ports["node"], 0),
        serving(prometheus, ports["prometheus"], 0),
    ):
        subprocess.run([POSTGRES / "psql", "-q", _database(ports), "-c", schema], check=True)
        yield


def application(folder: Path, ports: dict[str, int], slower: bool):
    (counters := folder / f"counters-{slower}").mkdir()
    variables = {
        "DATABASE": _database(ports),
        "PROMETHEUS_MULTIPROC_DIR": str(counters),
        "SLOWER": "1" * slower,
    }
    command = [
        sys.executable,
        "-m",
        "gunicorn",
        "-w",
        3,
        "--threads",
        4,
        "-b",
        f"127.0.0.1:{ports['app']}",
        "shop:app",
    ]
    return serving(command, ports["app"], 1, cwd=Path(__file__).parent, env=os.environ | variables)


def proxy(folder: Path, ports: dict[str, int], log: Path):
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder, log=log, **ports))
    return serving(["nginx", "-c", folder / "nginx.conf"], ports["nginx"], 0)


def _database(ports: dict[str, int]) -> str:
    return f"host=127.0.0.1 port={ports['postgres']} user=shop dbname=postgres"
