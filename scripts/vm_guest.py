"""The checks that scripts/vm runs inside its Debian guest, as root. The power is cut after each boot's last one."""

from __future__ import annotations

import os
import socket
import subprocess
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from random import Random

PASSED, FAILED = "verdict: passed", "verdict: failed"
DISK_SERIAL = "cache0"
DISK = f"/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_{DISK_SERIAL}"
CONFIG = Path("/etc/ringroad")
PROXY_PORT, ORIGIN_PORT = 8080, 8000
TIMEOUT_SECONDS = 300
RECORDS = {
    # Two threads on the one processor, so that they must wake each other.
    "exec_thread.autoconfig": 0,
    "exec_thread.limit": 2,
    "exec_thread.affinity": 0,
    # An emulated upgrade is slow, and requests are held through it.
    "http.transaction_no_activity_timeout_in": TIMEOUT_SECONDS,
    "http.transaction_no_activity_timeout_out": TIMEOUT_SECONDS,
}
# Holds the wait for disks back until the checks watch it, since they may take longer to start than it lasts.
WATCHED = Path("/run/watched")
HOLD_BACK = f"[Service]\nExecStartPre=/bin/sh -c 'until [ -e {WATCHED} ]; do sleep 1; done'\n"
KEPT = [f"/kept/{size}" for size in (1, 5_000, 200_000, 3_000_000)]
LATE, PURGED_BY_URL, PURGED_BY_TAG = "/late/70000", "/by-url/5000", "/by-tag/5000"


def body_of(path: str) -> bytes:
    """A path ends with its body's size."""
    return Random(path).randbytes(int(path.rpartition("/")[2]))


class Gate:
    """Holds the origin's answer to one path."""

    def __init__(self) -> None:
        self.reached, self.opened = threading.Event(), threading.Event()


GATES: dict[str, Gate] = {}


class Origin(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        body = body_of(self.path)
        self.send_response(200)
        self.send_header("Cache-Control", "no-store" if self.path in GATES else "max-age=86400")
        self.send_header("Surrogate-Key", self.path.split("/")[1])
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if gate := GATES.get(self.path):
            gate.reached.set()
            gate.opened.wait(TIMEOUT_SECONDS)
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


def shell(command: str, succeeds: bool = True) -> str:
    done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert (done.returncode == 0) == succeeds, f"`{command}` ended with {done.returncode}: {done.stdout}"
    return done.stdout.strip()


def unit(name: str, service: str = "ringroad") -> str:
    return shell(f"systemctl show --value --property={name} {service}")


def eventually(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        assert time.monotonic() < deadline, f"it never happened that {what}"
        time.sleep(0.3)


def ask(path: str, method: str = "GET", headers: dict[str, str] | None = None) -> tuple[int, str, bytes]:
    """The status, the Cache-Status header and the body."""
    connection = HTTPConnection("127.0.0.1", PROXY_PORT, timeout=TIMEOUT_SECONDS)
    connection.request(method, path, headers={"Host": "www.example.com", **(headers or {})})
    response = connection.getresponse()
    answer = response.status, response.getheader("Cache-Status", ""), response.read()
    connection.close()
    return answer


def is_hit(path: str) -> bool:
    status, cache_status, body = ask(path)
    assert status == 200 and body == body_of(path), f"{path}: status {status}, with {len(body)} bytes"
    return "; hit" in cache_status


def assert_hits(paths: Sequence[str]) -> None:
    missed = [path for path in paths if not is_hit(path)]
    assert not missed, f"not in the cache: {missed}"


def store(paths: Sequence[str]) -> None:
    for path in paths:
        assert not is_hit(path), f"{path} is in the cache already"
    eventually(f"{paths} were stored", lambda: all(map(is_hit, paths)))


def begin_held_request(path: str) -> Future[bool]:
    gate = GATES[path] = Gate()
    request = ThreadPoolExecutor().submit(is_hit, path)
    assert gate.reached.wait(TIMEOUT_SECONDS), f"{path} did not reach the origin"
    return request


def is_running(process: str) -> bool:
    return Path("/proc", process).exists()


def the_system_is_debian_12() -> str:
    kernel, systemd = os.uname().release, shell("systemctl --version").splitlines()[0]
    assert kernel.startswith("6.1.") and systemd.startswith("systemd 252 "), (kernel, systemd)
    assert os.listdir("/sys/class/net") == ["lo"]
    return f"Linux {kernel}, {systemd}"


def the_package_installs_and_starts_nothing() -> None:
    shell("dpkg --install /mnt/ringroad.deb")
    assert (unit("ActiveState"), unit("UnitFileState")) == ("inactive", "disabled")
    complaints = shell("systemd-analyze verify --man=no ringroad.service ringroad-disks.service")
    assert not complaints, complaints


def the_udev_rule_gives_the_disk_to_ringroad() -> None:
    serial = shell("udevadm info --query=property --property=ID_SERIAL --value /dev/nvme0n1")
    rule = Path("/usr/share/doc/ringroad/examples/90-ringroad.rules").read_text()
    Path("/etc/udev/rules.d/90-ringroad.rules").write_text(rule.replace("THE_SERIAL", serial))
    shell("udevadm control --reload && udevadm trigger --settle --subsystem-match=block")
    assert Path(DISK).group() == "ringroad"
    (CONFIG / "storage.config").write_text(f"{DISK}\n")
    (CONFIG / "remap.config").write_text(f"map http://www.example.com/ http://127.0.0.1:{ORIGIN_PORT}/\n")
    with (CONFIG / "records.config").open("a") as records:
        records.writelines(f"CONFIG proxy.config.{name} INT {value}\n" for name, value in RECORDS.items())
    said = shell("runuser -u ringroad -- ringroad check")
    assert "warning" not in said, said


def systemd_tries_again_for_as_long_as_the_port_is_taken() -> None:
    with socket.create_server(("0.0.0.0", PROXY_PORT)):
        shell("systemctl enable ringroad")
        shell("systemctl start ringroad", succeeds=False)
        eventually("it failed six times", lambda: int(unit("NRestarts")) >= 6)
    eventually("it started", lambda: unit("ActiveState") == "active")


def it_serves_from_the_disk_as_its_own_user() -> None:
    store(KEPT)
    process = Path("/proc", unit("MainPID"))
    assert process.owner() == "ringroad"
    assert "/dev/nvme0n1" in shell(f"ls -l {process}/fd")


def an_idle_proxy_shows_no_iowait() -> str:
    def sample() -> tuple[int, int, int]:
        ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
        return ticks[4], sum(ticks), int(Path("/proc/pressure/io").read_text().split()[4].removeprefix("total="))

    shell("sync")
    began, before = time.monotonic(), sample()
    time.sleep(10)
    waiting, ticks, stalled_micros = (now - then for now, then in zip(sample(), before, strict=True))
    iowait, pressure = waiting / ticks, stalled_micros / 1e6 / (time.monotonic() - began)
    figures = f"{iowait:.1%} iowait, {pressure:.1%} I/O pressure"
    assert max(iowait, pressure) < 0.1, figures
    return figures


def a_reload_applies_a_good_file_and_fails_on_a_bad_one() -> None:
    rules = (CONFIG / "remap.config").read_text() + "redirect http://old.example.com/ http://www.example.com/\n"
    (CONFIG / "remap.config").write_text(rules + "mop / /\n")
    shell("systemctl reload ringroad", succeeds=False)
    assert ask("/", headers={"Host": "old.example.com"})[0] == 404
    (CONFIG / "remap.config").write_text(rules)
    shell("systemctl reload ringroad")
    assert ask("/", headers={"Host": "old.example.com"})[0] == 301
    assert unit("ActiveState") == "active"


def a_stop_after_an_upgrade_lets_both_processes_finish_their_requests() -> None:
    old, old_request = unit("MainPID"), begin_held_request("/old/1000")
    shell("dpkg --install /mnt/ringroad.deb")
    new = unit("MainPID")
    assert new != old and is_running(old) and unit("ActiveState") == "active"
    assert_hits(KEPT)
    new_request = begin_held_request("/new/1000")

    shell("systemctl stop --no-block ringroad")
    for process, path, request in ((new, "/new/1000", new_request), (old, "/old/1000", old_request)):
        time.sleep(3)
        assert is_running(process) and unit("ActiveState") == "deactivating", f"the stop did not wait for {path}"
        GATES[path].opened.set()
        assert not request.result()
    eventually("it stopped", lambda: unit("ActiveState") != "deactivating")
    assert (unit("ActiveState"), unit("Result")) == ("inactive", "success")
    assert not is_running(old) and not is_running(new)


def objects_outlast_a_stop() -> None:
    shell("systemctl start ringroad")
    assert_hits(KEPT)


def a_crash_after_an_upgrade_leaves_a_backtrace_and_is_followed_by_a_start() -> None:
    first = unit("MainPID")
    shell("ringroad ctl server upgrade")
    eventually("the old process ended", lambda: not is_running(first))
    crashed = unit("MainPID")
    shell(f"kill -SEGV {crashed}")
    eventually("it started again", lambda: unit("MainPID") not in ("0", crashed) and unit("ActiveState") == "active")
    journal = shell("journalctl --unit ringroad")
    assert all(words in journal for words in ("fatal signal SIGSEGV", "backtrace of", "status=11/SEGV"))
    assert_hits(KEPT)


def purges_are_acknowledged_just_before_the_power_is_cut() -> None:
    drop_in = Path("/etc/systemd/system/ringroad-disks.service.d/hold-back.conf")
    drop_in.parent.mkdir()
    drop_in.write_text(HOLD_BACK)
    shell("sync")
    store([LATE, PURGED_BY_URL, PURGED_BY_TAG])
    # Objects are on disk some seconds after their fetch. Purges must be there at once.
    time.sleep(15)
    assert ask("/", "PURGE", {"Purge-By": "tag by-tag"})[0] == 200
    assert ask(PURGED_BY_URL, "PURGE")[0] == 200


def the_start_at_boot_waits_for_a_disk_that_comes_late() -> None:
    WATCHED.touch()
    eventually("the wait began", lambda: unit("SubState", "ringroad-disks") == "start")
    time.sleep(3)
    assert not Path(DISK).exists() and unit("ActiveState") == "inactive"
    shell("modprobe nvme")
    eventually("it started", lambda: unit("ActiveState") == "active")
    assert unit("NRestarts") == "0"


def objects_and_purges_have_survived_the_power_cut() -> None:
    assert_hits([*KEPT, LATE])
    assert not is_hit(PURGED_BY_URL) and not is_hit(PURGED_BY_TAG)


def purging_the_package_stops_the_proxy_and_leaves_no_files() -> None:
    process = unit("MainPID")
    shell("dpkg --purge ringroad")
    assert not is_running(process)
    left = shell("find /etc /run /usr/lib /var/cache /var/lib /var/log -maxdepth 1 -name '*ringroad*'")
    assert not left, left


@dataclass
class Boot:
    checks: Sequence[Callable[[], str | None]]
    kernel_options: str = ""


BOOTS = {
    "first": Boot(
        [
            the_system_is_debian_12,
            the_package_installs_and_starts_nothing,
            the_udev_rule_gives_the_disk_to_ringroad,
            systemd_tries_again_for_as_long_as_the_port_is_taken,
            it_serves_from_the_disk_as_its_own_user,
            an_idle_proxy_shows_no_iowait,
            a_reload_applies_a_good_file_and_fails_on_a_bad_one,
            a_stop_after_an_upgrade_lets_both_processes_finish_their_requests,
            objects_outlast_a_stop,
            a_crash_after_an_upgrade_leaves_a_backtrace_and_is_followed_by_a_start,
            purges_are_acknowledged_just_before_the_power_is_cut,
        ]
    ),
    "second": Boot(
        [
            the_start_at_boot_waits_for_a_disk_that_comes_late,
            objects_and_purges_have_survived_the_power_cut,
            purging_the_package_stops_the_proxy_and_leaves_no_files,
        ],
        kernel_options="modprobe.blacklist=nvme",
    ),
}


def main() -> None:
    origin = ThreadingHTTPServer(("127.0.0.1", ORIGIN_PORT), Origin)
    threading.Thread(target=origin.serve_forever, daemon=True).start()
    options = dict(word.partition("=")[::2] for word in Path("/proc/cmdline").read_text().split())
    verdict = PASSED
    for check in BOOTS[options["CHECKS"]].checks:
        name = check.__name__.replace("_", " ")
        try:
            figures = check()
            print(f"ok      {name}" + (f": {figures}" if figures else ""))
        except Exception:
            print(f"FAILED  {name}\n{traceback.format_exc()}")
            print(shell("journalctl --no-pager --lines=40 --unit 'ringroad*'"))
            verdict = FAILED
    print(verdict)


if __name__ == "__main__":
    main()
