"""Starts ringroad, its peers and an origin on loopback, each in a scratch folder."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

PACKAGES = "trafficserver trafficserver-experimental-plugins nginx-light varnish haproxy wrk nghttp2-client fio"
SIZES = {"1k": 1 << 10, "16k": 16 << 10, "32k": 32 << 10, "1m": 1 << 20}
ON_SERVER_CORE = ["taskset", "-c", "0"]
ON_LOAD_CORE = ["taskset", "-c", "1"]

Command = Sequence[str | Path]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@dataclass
class Site:
    """What one server under test is asked to serve."""

    home: Path
    origin: int
    from_disk: bool = False
    logic: str = ""  # "rules" or "lua": a site's own cache key, reply headers and access log
    port: int = field(default_factory=free_port)
    tls_port: int = field(default_factory=free_port)
    connections: int = 64
    has_quic: bool = False  # on the number of the TLS port; of the peers, Debian 13's nginx and HAProxy can

    def __post_init__(self) -> None:
        self.home.mkdir(parents=True, exist_ok=True)
        key, cert = self.home / "key.pem", self.home / "cert.pem"
        new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
        command: Command = ["openssl", "req", "-x509", *new_key, *subject, "-keyout", key, "-out", cert]
        subprocess.run(command, check=True, capture_output=True)
        self.write("both.pem", cert.read_text() + key.read_text())

    def write(self, name: str, text: str) -> Path:
        (self.home / name).write_text(text)
        return self.home / name


class Server:
    """A process group that listens on `port` and ends with its `with` block."""

    def __init__(self, command: Command, port: int, home: Path, env: dict[str, str] | None = None) -> None:
        log = home / "output.log"
        self.process = subprocess.Popen(
            [str(word) for word in command],
            env={**os.environ, **(env or {})},
            cwd=home,
            stdout=log.open("a"),
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection(("127.0.0.1", port), 1).close()
                return
            except OSError:
                time.sleep(0.02)
        self.stop()
        raise RuntimeError(f"{command} did not listen:\n{log.read_text()[-2000:]}")

    def _stats(self) -> list[list[str]]:
        rows = []
        for path in Path("/proc").glob("[0-9]*/stat"):
            try:
                row = path.read_text().rpartition(")")[2].split()
            except OSError:
                continue
            if int(row[3]) == self.process.pid:
                rows.append(row)
        return rows

    def cpu_seconds(self) -> float:
        return sum(int(row[11]) + int(row[12]) for row in self._stats()) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        return sum(int(row[21]) for row in self._stats()) * os.sysconf("SC_PAGE_SIZE")

    def stop(self, how: int = signal.SIGKILL) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, how)
        self.process.wait()

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def nginx_main(home: Path, http: str) -> Command:
    temp = "".join(f"{kind}_temp_path {home}/tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (home / "nginx.conf").write_text(f"""
        daemon off; user root; worker_processes 1; pid {home}/pid; error_log {home}/error.log;
        worker_rlimit_nofile 19000; events {{ worker_connections 16000; }}
        http {{ access_log off; sendfile on; keepalive_requests 100000000; open_file_cache max=15000;
            {temp} {http} }}""")
    return ["nginx", "-e", home / "error.log", "-c", home / "nginx.conf"]


def origin(home: Path, port: int, more: str = "") -> Server:
    """Serves /SIZE/anything as cacheable and /pass/anything as no-store; /count tells how many it served."""
    home.mkdir(parents=True)
    for name, size in SIZES.items():
        (home / name).write_bytes(os.urandom(size))
    places = "".join(
        f'location /{name}/ {{ add_header Cache-Control "public, max-age=86400"; try_files /{name} =404; }}'
        for name in SIZES
    )
    http = f"""server {{ listen 127.0.0.1:{port}; root {home}; {more} {places}
        location /pass/ {{ add_header Cache-Control no-store; try_files /1k =404; }}
        location /pass-1m/ {{ add_header Cache-Control no-store; try_files /1m =404; }}
        location /count {{ stub_status; }} }}"""
    return Server([*ON_LOAD_CORE, *nginx_main(home, http)], port, home)


def write_traffic_server_config(
    site: Site, extra_records: str = "", remap: str = "", span: str = "4G"
) -> dict[str, str]:
    """One configuration folder serves Traffic Server and ringroad alike. Returns the environment that names it."""
    home = site.home
    for folder in ("run", "log", "store"):
        (home / folder).mkdir(exist_ok=True)
    site.write(
        "records.config",
        f"""
CONFIG proxy.config.http.server_ports STRING {site.port}:ip-in=127.0.0.1 {site.tls_port}:ssl:ip-in=127.0.0.1
CONFIG proxy.config.admin.user_id STRING #-1
CONFIG proxy.config.local_state_dir STRING {home}/run
CONFIG proxy.config.log.logfile_dir STRING {home}/log
CONFIG proxy.config.log.logging_enabled INT 0
CONFIG proxy.config.crash_log_helper STRING NULL
CONFIG proxy.config.exec_thread.autoconfig INT 0
CONFIG proxy.config.exec_thread.limit INT 1
CONFIG proxy.config.exec_thread.affinity INT 0
CONFIG proxy.config.net.connections_throttle INT 18000
CONFIG proxy.config.http.wait_for_cache INT 1
CONFIG proxy.config.cache.ram_cache.size INT {"8M" if site.from_disk else "1G"}
CONFIG proxy.config.cache.ram_cache.use_seen_filter INT {int(site.from_disk)}
CONFIG proxy.config.ssl.server.cert.path STRING {home}
CONFIG proxy.config.ssl.server.private_key.path STRING {home}
CONFIG proxy.config.ssl.server.TLSv1_3.cipher_suites STRING TLS_AES_128_GCM_SHA256
{extra_records}
""",
    )
    site.write("remap.config", remap or f"map / http://127.0.0.1:{site.origin}/\n")
    site.write("storage.config", f"{home}/store {span}\n")
    site.write("ssl_multicert.config", "dest_ip=* ssl_cert_name=cert.pem ssl_key_name=key.pem\n")
    site.write("ip_allow.yaml", "ip_allow:\n  - {apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}\n")
    for name in ("plugin.config", "cache.config", "hosting.config", "parent.config", "volume.config", "sni.yaml"):
        (home / name).touch()
    return {"PROXY_CONFIG_CONFIG_DIR": str(home), "STATE_DIRECTORY": str(home / "state")}


def write_site_config(site: Site) -> dict[str, str]:
    """The folder for a workload. With `logic`, it has what most real sites have: a key, reply fields and a log."""
    if not site.logic:
        return write_traffic_server_config(site)
    site.write(
        "site.rules",
        """cond %{SEND_RESPONSE_HDR_HOOK}
set-header Strict-Transport-Security max-age=31536000
set-header X-Content-Type-Options nosniff
set-header X-Cache %{CACHE}
rm-header Last-Modified

cond %{SEND_RESPONSE_HDR_HOOK}
cond %{CLIENT-HEADER:Referer} /example\\.com/
set-header Access-Control-Allow-Origin *
""",
    )
    script = site.write(
        "site.lua",
        """local function on_reply()
  local fields = ts.client_response.header
  fields['Strict-Transport-Security'] = 'max-age=31536000'
  fields['X-Content-Type-Options'] = 'nosniff'
  fields['X-Cache'] = ts.http.get_cache_lookup_status() == TS_LUA_CACHE_LOOKUP_HIT_FRESH and 'hit' or 'miss'
  fields['Last-Modified'] = nil
  if (ts.client_request.header['Referer'] or ''):find('example.com', 1, true) then
    fields['Access-Control-Allow-Origin'] = '*'
  end
  return 0
end
function do_remap()
  ts.client_request.set_uri_args((ts.client_request.get_uri_args() or ''):match('v=%d+') or '')
  ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, on_reply)
  return 0
end
""",
    )
    site.write(
        "logging.yaml",
        """logging:
  formats:
    - {name: site, format: '%<chi> [%<cqtn>] "%<cqhm> %<cquuc>" %<pssc> %<pscl> %<crc>
        "%<{Referer}cqh>" "%<{User-Agent}cqh>"'}
  logs:
    - {filename: access, format: site, mode: ascii}
""",
    )
    plugins = (
        f"@plugin=tslua.so @pparam={script}"
        if site.logic == "lua"
        else "@plugin=cachekey.so @pparam=--exclude-params=utm_source @plugin=header_rewrite.so @pparam=site.rules"
    )
    return write_traffic_server_config(
        site, "CONFIG proxy.config.log.logging_enabled INT 3", f"map / http://127.0.0.1:{site.origin}/ {plugins}\n"
    )


def start_ats(site: Site, env: dict[str, str] | None = None) -> Server:
    # Traffic Server sets its own affinity; the pin is applied again once its threads exist.
    server = Server([*ON_SERVER_CORE, "traffic_server"], site.port, site.home, env or write_site_config(site))
    subprocess.run(["taskset", "-apc", "0", str(server.process.pid)], check=True, capture_output=True)
    return server


def ringroad_binary() -> Path:
    return Path(os.environ.get("RINGROAD", "target/release/ringroad")).resolve()


def start_ringroad(site: Site, env: dict[str, str] | None = None) -> Server:
    command: Command = [*ON_SERVER_CORE, ringroad_binary(), "run"]
    return Server(command, site.port, site.home, env or write_site_config(site))


def start_nginx(site: Site) -> Server:
    home = site.home
    logic = f"""access_log {home}/access.log combined buffer=64k; proxy_cache_key $uri?v=$arg_v;
        add_header Strict-Transport-Security max-age=31536000; add_header X-Content-Type-Options nosniff;
        add_header X-Cache $upstream_cache_status; add_header Access-Control-Allow-Origin $cors;
        proxy_hide_header Last-Modified;"""
    http = f"""map $http_referer $cors {{ ~example\\.com *; }}
        proxy_cache_path {home}/store levels=1:2 keys_zone=all:64m inactive=1d use_temp_path=off;
        upstream origin {{ server 127.0.0.1:{site.origin}; keepalive 128; keepalive_requests 100000000; }}
        server {{ listen 127.0.0.1:{site.port}; listen 127.0.0.1:{site.tls_port} ssl http2;
            ssl_certificate {home}/cert.pem; ssl_certificate_key {home}/key.pem; ssl_protocols TLSv1.3;
            ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
            {"aio threads; directio 4k; output_buffers 1 64k;" if site.from_disk else ""}
            {logic if site.logic else ""}
            {f"listen 127.0.0.1:{site.tls_port} quic; quic_gso on;" if site.has_quic else ""}
            location / {{ proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
                proxy_cache all; }} }}"""
    return Server([*ON_SERVER_CORE, *nginx_main(home, http)], site.port, home)


def start_varnish(site: Site) -> Server:
    process: Command = ["varnishd", "-F", "-j", "none", "-T", "none", "-n", site.home / "run"]
    addresses = ["-a", f"127.0.0.1:{site.port}", "-b", f"127.0.0.1:{site.origin}"]
    tuning = ["-s", "malloc,1G", "-p", "thread_pools=1"]
    return Server([*ON_SERVER_CORE, *process, *addresses, *tuning], site.port, site.home)


def start_haproxy(site: Site) -> Server:
    logic = """
  log stdout format raw local0
  option httplog
  http-request capture req.hdr(Referer) len 128
  http-request capture req.hdr(User-Agent) len 128
  http-request set-query v=%[urlp(v)]
  http-request set-var(txn.cors) bool(1) if { req.hdr(Referer) -m reg example\\.com }
  http-after-response set-header Strict-Transport-Security max-age=31536000
  http-after-response set-header X-Content-Type-Options nosniff
  http-after-response set-header X-Cache %[res.cache_hit]
  http-after-response del-header Last-Modified
  http-after-response set-header Access-Control-Allow-Origin * if { var(txn.cors) -m found }"""
    config = site.write(
        "haproxy.cfg",
        f"""
global
  nbthread 1
  maxconn 9000
  {"limited-quic" if site.has_quic else ""}
  ssl-default-bind-ciphersuites TLS_AES_128_GCM_SHA256
defaults
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  http-reuse always
cache all
  total-max-size 1024
  max-object-size 4000000
  max-age 86400
listen site
  bind 127.0.0.1:{site.port}
  bind 127.0.0.1:{site.tls_port} ssl crt {site.home}/both.pem alpn h2,http/1.1{logic if site.logic else ""}
  {f"bind quic4@127.0.0.1:{site.tls_port} ssl crt {site.home}/both.pem alpn h3" if site.has_quic else ""}
  http-request cache-use all
  http-response cache-store all
  server origin 127.0.0.1:{site.origin}
""",
    )
    return Server([*ON_SERVER_CORE, "haproxy", "-db", "-f", config], site.port, site.home)


def start_pingora(site: Site) -> Server:
    arguments = [str(site.port), str(site.tls_port), str(site.origin), str(site.home)]
    return Server([*ON_SERVER_CORE, "pingora-peer", *arguments], site.port, site.home)


STARTERS: dict[str, Callable[[Site], Server]] = {
    "ringroad": start_ringroad,
    "ats": start_ats,
    "nginx": start_nginx,
    "varnish": start_varnish,
    "haproxy": start_haproxy,
    "pingora": start_pingora,
}
