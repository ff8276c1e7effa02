"""The yardstick's workloads, and one measured round of any of them."""

from __future__ import annotations

import http.client
import re
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from servers import ON_LOAD_CORE, SIZES, Command, Server, Site, free_port, origin

HEADERS = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept": "image/avif,image/webp,image/png,image/*;q=0.8,*/*;q=0.5",
    "Accept-Language": "en-GB,en;q=0.5",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Referer": "https://www.example.com/articles/2026/some-page",
}


@dataclass(frozen=True)
class Workload:
    folder: str
    keys: int  # 0: every request names a new URL
    protocol: str = "http"
    peers: tuple[str, ...] = ("ats", "nginx", "varnish", "haproxy", "pingora")
    from_disk: bool = False
    logic: str = ""
    headers: dict[str, str] = field(default_factory=dict)  # ETAG stands for the object's own
    status: int = 200
    length: int | None = None
    query: str = ""

    @property
    def body_bytes(self) -> int:
        return {**SIZES, "pass": 1 << 10, "pass-1m": 1 << 20}[self.folder] if self.length is None else self.length

    @property
    def all_hits(self) -> bool:
        return self.keys > 0 and self.folder in SIZES

    def path(self, key: int, visitor: int = 0) -> str:
        return f"/{self.folder}/assets/{key}.bin" + (f"?v=3&utm_source={visitor}" if self.logic else self.query)


WITH_TLS = ("ats", "nginx", "haproxy", "pingora")
WITH_RULES = ("ats", "nginx", "haproxy")
WITH_RANGES = ("ats", "nginx", "varnish", "pingora")
WITH_DISK = ("ats", "nginx")
WORKLOADS = {
    "hit-1k": Workload("1k", 10_000),
    "hit-32k": Workload("32k", 5_000),
    "hit-1m": Workload("1m", 100),
    "tls-1k": Workload("1k", 10_000, "https", WITH_TLS),
    "h2-1k": Workload("1k", 10_000, "h2", WITH_TLS),
    "disk-32k": Workload("32k", 20_000, peers=WITH_DISK, from_disk=True),
    "fill-16k": Workload("16k", 0, peers=WITH_DISK, from_disk=True),
    "pass-1k": Workload("pass", 10_000),
    "rules-1k": Workload("1k", 10_000, peers=WITH_RULES, logic="rules"),
    "rules-h2": Workload("16k", 5_000, "h2", WITH_RULES, logic="rules"),
    "lua-1k": Workload("1k", 10_000, peers=WITH_RULES, logic="lua"),
    "not-modified": Workload("1k", 10_000, headers={"If-None-Match": "ETAG"}, status=304, length=0),
    "range-64k": Workload(
        "1m", 100, peers=WITH_RANGES, headers={"Range": "bytes=500000-565535"}, status=206, length=65536
    ),
    "close-1k": Workload("1k", 10_000, headers={"Connection": "close"}),
    "tls-1m": Workload("1m", 100, "https", WITH_TLS),
    "pass-1m": Workload("pass-1m", 100),
}


def run(command: Command) -> str:
    return subprocess.run([*ON_LOAD_CORE, *command], check=True, capture_output=True, text=True).stdout


def number_in(report: str, pattern: str) -> int:
    found = re.search(pattern, report)
    if not found:
        raise RuntimeError(f"nothing matches {pattern} in:\n{report}")
    return int(found[1])


def base_url(site: Site, work: Workload) -> str:
    return f"http://127.0.0.1:{site.port}" if work.protocol == "http" else f"https://127.0.0.1:{site.tls_port}"


def ask(port: int, path: str, headers: dict[str, str] = HEADERS) -> tuple[http.client.HTTPResponse, bytes]:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as link:
        link.request("GET", path, headers=headers)
        reply = link.getresponse()
        return reply, reply.read()


def headers_of(site: Site, work: Workload) -> dict[str, str]:
    tag = ask(site.origin, work.path(0))[0].getheader("ETag", "") if "ETAG" in work.headers.values() else ""
    return HEADERS | {name: value.replace("ETAG", tag) for name, value in work.headers.items()}


def check_reply(site: Site, work: Workload) -> None:
    """A server that does less than the workload asks must not look fast."""
    reply, body = ask(site.port, work.path(0), headers_of(site, work))
    has_logic = reply.getheader("Access-Control-Allow-Origin") == "*" and not reply.getheader("Last-Modified")
    if (reply.status, len(body), has_logic) != (work.status, work.body_bytes, bool(work.logic)):
        raise RuntimeError(f"{site.home.name}: {reply.status}, {len(body)} bytes\n{reply.headers}")


def h2load(site: Site, work: Workload, options: list[str], visitor: int = 0) -> int:
    urls = site.write("urls", "".join(f"{base_url(site, work)}{work.path(n, visitor)}\n" for n in range(work.keys)))
    headers = [word for name, value in headers_of(site, work).items() for word in ("-H", f"{name}: {value}")]
    report = run(["h2load", "-i", urls, *headers, *options, *([] if work.protocol == "h2" else ["--h1"])])
    unwanted = " 0 2xx," if work.status == 304 else " 0 3xx,"
    if "0 failed, 0 errored" not in report or unwanted not in report or " 0 4xx, 0 5xx" not in report:
        raise RuntimeError(f"{site.home.name}: {report}")
    good = number_in(report, r"(\d+) succeeded")
    if number_in(report, r"\((\d+)\) data") < good * work.body_bytes:
        raise RuntimeError(f"bodies are short:\n{report}")
    return good


def wrk(site: Site, work: Workload, seconds: int, salt: int) -> int:
    headers = "".join(f"wrk.headers['{name}'] = '{value}'\n" for name, value in headers_of(site, work).items())
    paths = ",".join(f"'{work.path(key, salt + 1)}'" for key in range(work.keys))
    pick = (
        f"return made[math.random({work.keys})]"
        if work.keys
        else f'sent = sent + 1; return wrk.format(nil, "/{work.folder}/new/{salt}/" .. sent)'
    )
    script = site.write(
        "load.lua",
        f"""{headers} local made, sent = {{}}, 0
        function init()
            for n, path in ipairs({{{paths}}}) do made[n] = wrk.format(nil, path) end
        end
        function request() {pick} end""",
    )
    options = ["-t1", f"-c{site.connections}", f"-d{seconds}", "--timeout", "10"]
    report = run(["wrk", *options, "-s", script, base_url(site, work)])
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(report)
    return number_in(report, r"(\d+) requests in")


def get(port: int, path: str) -> bytes:
    reply, body = ask(port, path)
    if reply.status != 200:
        raise RuntimeError(f"{path}: {reply.status}")
    return body


def origin_count(port: int) -> int:
    return int(get(port, "/count").split()[9])


def check_stored(site: Site, work: Workload, served: int, salt: int) -> None:
    """A server that skips its cache writes must not look fast."""
    before = origin_count(site.origin)
    for step in range(1, 101):
        get(site.port, f"/{work.folder}/new/{salt}/{served * step // 102}")
    # The round's end cuts off one fetch on each connection, which is much of a round that a file system held up.
    cut_off = 100 * site.connections // (served + site.connections)
    if (missing := origin_count(site.origin) - before - 1) > 20 + cut_off:
        raise RuntimeError(f"{site.home.name}: {missing} of 100 sampled objects were not stored, of {served} served")


def one_round(server: Server, site: Site, work: Workload, seconds: int, salt: int) -> tuple[float, float]:
    fetched, cpu = origin_count(site.origin), server.cpu_seconds()
    if work.protocol == "h2":
        served = h2load(site, work, ["-c16", "-m16", f"-D{seconds}"], salt + 1)
    elif work.status == 304:  # wrk waits for a body if a 304 has a length.
        served = h2load(site, work, [f"-c{site.connections}", f"-D{seconds}"])
    else:
        served = wrk(site, work, seconds, salt)
    cpu = server.cpu_seconds() - cpu
    fetched = origin_count(site.origin) - fetched
    if work.all_hits and fetched > 2 + served / 100:
        raise RuntimeError(f"{site.home.name}: {fetched} of {served} requests reached the origin")
    if not work.all_hits and fetched < served * 0.99:
        raise RuntimeError(f"{site.home.name}: only {fetched} of {served} requests reached the origin")
    if not work.keys:
        check_stored(site, work, served, salt)
    return cpu / served * 1e6, served / seconds


def warm(site: Site, work: Workload) -> None:
    for _ in range(3 if work.all_hits and not work.from_disk else int(work.all_hits)):
        h2load(site, replace(work, headers={}, status=200, length=None), ["-c1", f"-n{work.keys}"])


@contextmanager
def stage() -> Iterator[tuple[ExitStack, Path, int]]:
    """A stack for servers, a scratch folder, and the port of a running origin."""
    with ExitStack() as stack:
        home, port = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="yardstick-"))), free_port()
        stack.enter_context(origin(home / "origin", port))
        yield stack, home, port


def report_beside(figures: dict[str, list[float]], base: str, title: str = "") -> None:
    """Divides each round by the round of `base` beside it."""
    for name, rounds in figures.items():
        low, ratio, high = statistics.quantiles(own / other for own, other in zip(rounds, figures[base], strict=True))
        cpu = f"{statistics.median(rounds):7.2f} us CPU/response"
        print(f"{title}{name:20} {cpu}  {ratio:.2f}x {base} (quartiles {low:.2f} to {high:.2f})", flush=True)
