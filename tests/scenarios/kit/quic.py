"""An HTTP/3 client on aioquic for the scenarios. It takes one JSON command a line, and answers each with one line."""

from __future__ import annotations

import json
import select
import socket
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.logger import QuicLogger

Json = dict[str, Any]
# Gives a command's answer once there is one.
Awaited = Callable[[], Json | None]

PATIENCE = 60
SERVER_CONTROL_STREAM = 3
GOAWAY = 7
FULL_DATAGRAM = 1000


def encoded(fields: list[list[str]]) -> list[tuple[bytes, bytes]]:
    return [(name.encode(), value.encode()) for name, value in fields]


class Http(H3Connection):
    def _check_content_length(self, stream: object) -> None:
        """aioquic would take a reply to HEAD for one that is cut short."""


class Client:
    def __init__(self, options: Json) -> None:
        self.server, self.source = (options["host"], options["port"]), options.get("source", "127.0.0.1")
        self.logger = QuicLogger()
        configuration = QuicConfiguration(
            alpn_protocols=[options.get("alpn", "h3")],
            server_name=options.get("name", "site.test"),
            cadata=options["authority"].encode(),
            quic_logger=self.logger,
        )
        if "certificate" in options:
            configuration.load_cert_chain(options["certificate"])
        self.quic = QuicConnection(configuration=configuration)
        self.quic.connect(self.server, time.monotonic())
        self.socket = self.new_socket()
        self.http: H3Connection | None = None
        self.replies: dict[int, Json] = defaultdict(lambda: {"heads": [], "body": bytearray()})
        self.is_established = False
        self.control = b""
        self.closed: Json | None = None
        self.to_pass = self.to_drop = 0

    def new_socket(self) -> socket.socket:
        own = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        own.bind((self.source, 0))
        own.setblocking(False)
        return own

    def turn(self, also: list[Any]) -> bool:
        """Sends, waits and receives. Returns whether one of `also` is readable."""
        for datagram, _ in self.quic.datagrams_to_send(time.monotonic()):
            self.socket.sendto(datagram, self.server)
        timer = self.quic.get_timer()
        wait = 1.0 if timer is None else min(1.0, max(0.0, timer - time.monotonic()))
        ready = select.select([self.socket, *also], [], [], wait)[0]
        while select.select([self.socket], [], [], 0)[0]:
            if not self.loses(datagram := self.socket.recv(65536)):
                self.quic.receive_datagram(datagram, self.server, time.monotonic())
        if (timer := self.quic.get_timer()) is not None and timer <= time.monotonic():
            self.quic.handle_timer(time.monotonic())
        while event := self.quic.next_event():
            self.take(event)
        return any(each in ready for each in also)

    def loses(self, datagram: bytes) -> bool:
        is_lost, is_full = self.to_pass == 0 and self.to_drop > 0, len(datagram) >= FULL_DATAGRAM
        self.to_drop -= is_full and is_lost
        self.to_pass -= is_full and self.to_pass > 0
        return is_lost

    def take(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.ProtocolNegotiated):
            self.http = Http(self.quic)
        elif isinstance(event, events.HandshakeCompleted):
            self.is_established = True
        elif isinstance(event, events.ConnectionTerminated):
            self.closed = {"closed": event.error_code, "reason": event.reason_phrase}
        elif isinstance(event, events.StreamReset):
            self.replies[event.stream_id].setdefault("end", event.error_code)
        elif isinstance(event, events.StreamDataReceived) and event.stream_id == SERVER_CONTROL_STREAM:
            self.control += event.data
        for part in self.http.handle_event(event) if self.http else []:
            if isinstance(part, HeadersReceived):
                head = [(name.decode(), value.decode()) for name, value in part.headers]
                self.replies[part.stream_id]["heads"].append(head)
            elif isinstance(part, DataReceived):
                self.replies[part.stream_id]["body"] += part.data
            if isinstance(part, HeadersReceived | DataReceived) and part.stream_ended:
                self.replies[part.stream_id].setdefault("end", "whole")

    def facts(self) -> Json | None:
        if not self.is_established:
            return None
        logged = self.logger.to_dict()["traces"][0]["events"]
        found: Json = {"retries": sum(it["data"].get("header", {}).get("packet_type") == "retry" for it in logged)}
        for event in logged:
            if event["name"] == "quic:parameters_set" and event["data"]["initiator"] == "remote":
                found.update(event["data"])
        return found

    def send(self, command: Json) -> Json:
        assert self.http
        stream = command.get("stream", self.quic.get_next_available_stream_id())
        ends = command.get("ends", True)
        if "fields" in command:
            self.http.send_headers(stream, encoded(command["fields"]), ends and "body" not in command)
        if "body" in command:
            self.http.send_data(stream, bytes.fromhex(command["body"]), ends and "trailers" not in command)
        if "trailers" in command:
            self.http.send_headers(stream, encoded(command["trailers"]), ends)
        return {"stream": stream}

    def reply(self, stream: int, is_enough: Callable[[Json], Any]) -> Json | None:
        reply = self.replies[stream]
        return {**reply, "body": reply["body"].hex()} if "end" in reply or is_enough(reply) else None

    def goaway(self) -> Json | None:
        """All that comes on the control stream is short enough for lengths of one byte."""
        frames = self.control[1:]
        while len(frames) > 2 and frames[0] != GOAWAY:
            frames = frames[2 + frames[1] :]
        return {"stream": frames[2]} if len(frames) > 2 else None

    def do(self, command: Json) -> Awaited:
        answer: Json = {}
        match command["do"]:
            case "connect" if "abandons" in command:
                self.socket.sendto(self.quic.datagrams_to_send(time.monotonic())[0][0], self.server)
                select.select([self.socket], [], [], PATIENCE)
                self.closed = {"closed": None}
            case "connect":
                return self.facts
            case "reply":
                return lambda: self.reply(command["stream"], lambda _: False)
            case "head":
                return lambda: self.reply(command["stream"], lambda reply: reply["heads"])
            case "goaway":
                return self.goaway
            case "end":
                return lambda: None
            case "close":
                self.quic.close(0x100)
                return lambda: None
            case "send":
                answer = self.send(command)
            case "raw":
                answer["stream"] = command.get("stream", self.quic.get_next_available_stream_id("one_way" in command))
                self.quic.send_stream_data(answer["stream"], bytes.fromhex(command["bytes"]), "ends" in command)
            case "cancel":
                self.quic.stop_stream(command["stream"], 0x10C)
            case "lose":
                self.to_pass, self.to_drop = command["after"], command["count"]
            case "move":
                self.socket.close()
                self.socket = self.new_socket()
            case unknown:
                raise ValueError(unknown)
        return lambda: answer


def main() -> None:
    client = None
    while line := sys.stdin.readline():
        command, deadline = json.loads(line), time.monotonic() + PATIENCE
        if client is None or command["do"] == "connect":
            client = Client(command)
        awaited = client.do(command)
        while (answer := awaited()) is None and not client.closed:
            if time.monotonic() > deadline:
                raise TimeoutError(line[:200])
            client.turn([])
        print(json.dumps(client.closed if answer is None else answer), flush=True)
        while not client.closed and not client.turn([sys.stdin]):
            pass


if __name__ == "__main__":
    main()
