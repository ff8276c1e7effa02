"""Times hits at a fixed rate, and tells which of them met a pause of the whole machine.

The kernel stamps each reply as it arrives, so a delay on the load's core does not count against the server. A thread
of real-time priority on the server's core, which no program there can hold up, notes when it wakes late.
"""

from __future__ import annotations

import os
import random
import socket
import struct
import time
from bisect import bisect
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

from rounds import HEADERS, Workload
from servers import SIZES

RATE = 4000
# Each is used in turn, so the rate holds unless a reply takes 64 ms.
CONNECTIONS = 256
PROBE_SECONDS = 250e-6
LEAST_PAUSE_SECONDS = 150e-6
SO_TIMESTAMPNS = 35
TIMESPEC = struct.Struct("ll")


class Span(NamedTuple):
    start: float
    end: float


class Sample(NamedTuple):
    micros: float
    met_pause: bool


def take_precedence_on(core: int) -> None:
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))


def find_pauses(until: float) -> list[Span]:
    """Each is taken as twice its length, which covers the backlog that it leaves."""
    take_precedence_on(0)
    pauses = []
    while (before := time.time()) < until:
        time.sleep(PROBE_SECONDS)
        if (late := (now := time.time()) - before - PROBE_SECONDS) > LEAST_PAUSE_SECONDS:
            pauses.append(Span(before, now + late))
    return pauses


def arrival(stream: socket.socket, body_bytes: int) -> float:
    reply = b""
    while len(reply.partition(b"\r\n\r\n")[2]) < body_bytes:
        part, notes, _, _ = stream.recvmsg(1 << 16, socket.CMSG_SPACE(TIMESPEC.size))
        reply += part
        if not part or not reply.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"the reply is short or wrong: {reply[:200]!r}")
    seconds, nanoseconds = TIMESPEC.unpack(notes[0][2])
    return float(seconds + nanoseconds / 1e9)


def send_hits(port: int, work: Workload, period: Span) -> tuple[list[Span], list[Span]]:
    """Gives the requests that were sent in `period`, and the pauses that came while one was being sent."""
    take_precedence_on(1)
    fields = "".join(f"{name}: {value}\r\n" for name, value in {"Host": f"127.0.0.1:{port}", **HEADERS}.items())
    requests, pauses, due = [], [], 0.0
    sent: dict[socket.socket, float] = {}
    with ExitStack() as stack:
        streams = [stack.enter_context(socket.create_connection(("127.0.0.1", port), 10)) for _ in range(CONNECTIONS)]
        for stream in streams:
            stream.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        # The kernel turns stamping on in the background.
        time.sleep(0.1)
        while sent or time.time() < period.end:
            for stream in streams:
                if stream in sent:
                    requests.append(Span(sent.pop(stream), arrival(stream, SIZES[work.folder])))
                if (due := max(due + 1 / RATE, time.time())) < period.end:
                    text = f"GET /{work.folder}/assets/{random.randrange(work.keys)}.bin HTTP/1.1\r\n{fields}\r\n"
                    time.sleep(max(0, due - time.time()))
                    sent[stream] = time.time()
                    stream.sendall(text.encode())
                    if (now := time.time()) - sent[stream] > LEAST_PAUSE_SECONDS:
                        pauses.append(Span(sent[stream], now))
    return [request for request in requests if request.start >= period.start], pauses


def time_hits(port: int, work: Workload, warming_seconds: float, seconds: float) -> list[Sample]:
    period = Span(start := time.time() + warming_seconds, start + seconds)
    with ProcessPoolExecutor(2) as pool:
        probe = pool.submit(find_pauses, period.end + CONNECTIONS / RATE)
        requests, pauses = pool.submit(send_hits, port, work, period).result()
        edges: list[float] = []
        for pause in sorted(pauses + probe.result()):
            edges[-1:] = [max(edges[-1], pause.end)] if edges and pause.start <= edges[-1] else [*edges[-1:], *pause]
    places = ((request, bisect(edges, request.start), bisect(edges, request.end)) for request in requests)
    return [Sample((it.end - it.start) * 1e6, first % 2 == 1 or last > first) for it, first, last in places]
