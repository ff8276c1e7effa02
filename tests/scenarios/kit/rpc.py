"""A gRPC server and its client. Messages are plain bytes, so nothing has to be generated.

rpc.py serve [PEM]             prints its port, and serves until its input ends
rpc.py call ADDRESS AUTHORITY  makes each kind of call to site.test at that address, and prints what came of it
"""

import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

TIMEOUT_SECONDS = 60
waiting = threading.Semaphore(0)
cancelled = threading.Semaphore(0)


def echo(message: bytes, context: grpc.ServicerContext) -> bytes:
    token = dict(context.invocation_metadata()).get("authorization", "")
    context.set_trailing_metadata([("checked-bin", b"\0\xff"), ("token", token)])
    return message


def fail(_: bytes, context: grpc.ServicerContext) -> None:
    context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")


def count_down(message: bytes, _: grpc.ServicerContext) -> Iterator[bytes]:
    count, size = map(int, message.split())
    return (bytes(size) for _ in range(count))


def break_off(_: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
    yield from (b"1", b"2")
    context.abort(grpc.StatusCode.ABORTED, "enough")


def hang(message: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
    """Sends the message back unless it is empty, and then waits for the call to be cancelled."""
    ended = threading.Event()
    context.add_callback(ended.set)
    if message:
        yield message
    waiting.release()
    if ended.wait(TIMEOUT_SECONDS / 3):
        cancelled.release()


def serve(pem: str | None) -> None:
    def awaiting(event: threading.Semaphore) -> grpc.RpcMethodHandler:
        return grpc.unary_unary_rpc_method_handler(lambda *_: b"1" * event.acquire(timeout=TIMEOUT_SECONDS / 3))

    methods = {
        "Echo": grpc.unary_unary_rpc_method_handler(echo),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Sum": grpc.stream_unary_rpc_method_handler(lambda messages, _: b"%d" % sum(map(len, messages))),
        "Count": grpc.unary_stream_rpc_method_handler(count_down),
        "BreakOff": grpc.unary_stream_rpc_method_handler(break_off),
        "Talk": grpc.stream_stream_rpc_method_handler(lambda messages, _: (it + b"!" for it in messages)),
        "Hang": grpc.unary_stream_rpc_method_handler(hang),
        "AwaitHanging": awaiting(waiting),
        "AwaitCancelled": awaiting(cancelled),
    }
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("test.Peer", methods)])
    if pem:
        both = Path(pem).read_bytes()
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(both, both)]))
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    sys.stdin.read()
    server.stop(0)


def error_of(act: Callable[[], object]) -> grpc.RpcError:
    try:
        act()
    except grpc.RpcError as error:
        return error
    raise AssertionError("the call has succeeded")


def converse(channel: grpc.Channel, turns: int) -> int:
    """Each message is sent only when the one before it has been answered."""
    outbox: queue.Queue[bytes | None] = queue.Queue()
    answers = channel.stream_stream("/test.Peer/Talk")(iter(outbox.get, None), timeout=TIMEOUT_SECONDS)
    right = 0
    for turn in range(turns):
        outbox.put(b"%d" % turn)
        right += next(answers) == b"%d!" % turn
    outbox.put(None)
    return right + len(list(answers))


def call(address: str, authority: str) -> None:
    options = [
        ("grpc.ssl_target_name_override", "site.test"),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
    ]
    credentials = grpc.ssl_channel_credentials(Path(authority).read_bytes())
    channel = grpc.secure_channel(address, credentials, options)

    def unary(name: str, message: bytes = b"") -> bytes:
        return bytes(channel.unary_unary(f"/test.Peer/{name}")(message, timeout=TIMEOUT_SECONDS))

    def streamed(name: str, message: bytes) -> grpc.Call:
        return channel.unary_stream(f"/test.Peer/{name}")(message, timeout=TIMEOUT_SECONDS)

    echoing = channel.unary_unary("/test.Peer/Echo")
    answer, state = echoing.with_call(b"hello", timeout=TIMEOUT_SECONDS, metadata=[("authorization", "Bearer t")])
    print(f"unary: {answer.decode()}, with the trailers {[tuple(it) for it in state.trailing_metadata()]}")
    large = os.urandom(3 << 20)
    print("large:", all(unary("Echo", large) == large for _ in range(5)))
    error = error_of(lambda: unary("Fail"))
    print("failure:", error.code().name, error.details())
    received: list[bytes] = []
    error = error_of(lambda: received.extend(streamed("BreakOff", b"")))
    print("failure after messages:", len(received), error.code().name)
    print("unknown method:", error_of(lambda: unary("Absent")).code().name)
    summing = channel.stream_unary("/test.Peer/Sum")
    print("client stream:", int(summing((bytes(3000) for _ in range(1000)), timeout=TIMEOUT_SECONDS)))
    print("server stream:", sum(len(it) == 5000 for it in streamed("Count", b"2000 5000")))
    # Its window stays small, and it reads only when the server has had to stop.
    narrow = grpc.secure_channel(address, credentials, [*options, ("grpc.http2.bdp_probe", 0)])
    backlog = narrow.unary_stream("/test.Peer/Count")(b"5000 100", timeout=TIMEOUT_SECONDS)
    next(backlog)
    list(streamed("Count", b"3000 100"))
    print("slow reader:", 1 + len(list(backlog)))
    print("conversation:", converse(channel, 500))
    calls = {b"%d" % it: echoing.future(b"%d" % it, timeout=TIMEOUT_SECONDS) for it in range(300)}
    print("together:", sum(future.result() == message for message, future in calls.items()))
    seen = b""
    for message in (b"", b"begun"):
        hanging = streamed("Hang", message)
        unary("AwaitHanging")
        hanging.cancel()
        seen += unary("AwaitCancelled")
    print("cancelled at the server:", len(seen))


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(next(iter(sys.argv[2:]), None))
    else:
        call(*sys.argv[2:4])
