"""Runs `ringroad bench` and `ringroad ctl` for the other scripts."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Sequence
from typing import TypedDict

from servers import Server, Site, ringroad_binary

TWO_THREADS = "CONFIG proxy.config.exec_thread.limit INT 2"


class Report(TypedDict):
    responses: int
    responses_per_second: float
    errors: dict[str, int]
    latency_us: dict[str, float]


def with_quic(site: Site) -> str:
    """The record for the usual ports, and for HTTP/3 on the number of the TLS port."""
    kinds = (site.port, f"{site.tls_port}:ssl", f"{site.tls_port}:quic")
    return f"CONFIG proxy.config.http.server_ports STRING {' '.join(f'{it}:ip-in=127.0.0.1' for it in kinds)}"


def ctl(site: Site, *words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([ringroad_binary(), "ctl", "--config-dir", site.home, *words], capture_output=True, text=True)


def metric(site: Site, name: str) -> int:
    said = ctl(site, "metric", "get", f"proxy.process.{name}")
    if said.returncode != 0:
        raise RuntimeError(f"{said.stderr}{(site.home / 'output.log').read_text()[-2000:]}")
    return int(said.stdout.split()[-1])


def serve_origin(site: Site, prefix: Sequence[str] = ()) -> Server:
    """The origin whose bodies `bench` can verify."""
    return Server([*prefix, ringroad_binary(), "bench", "--serve", f"127.0.0.1:{site.origin}"], site.origin, site.home)


def begin_bench(options: Sequence[str], prefix: Sequence[str] = ()) -> subprocess.Popen[str]:
    command = [*prefix, str(ringroad_binary()), "bench", "--json", *options]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def end_bench(load: subprocess.Popen[str], tolerated: Sequence[str] = ()) -> Report:
    report: Report = json.loads(load.communicate()[0])
    if any(count for kind, count in report["errors"].items() if kind not in tolerated):
        raise RuntimeError(f"requests failed: {report['errors']}")
    return report
