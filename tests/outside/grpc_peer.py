"""Both ends of gRPC calls whose messages are plain bytes.

grpc_peer.py                  serves /test.Echo/Who, /test.Echo/Fail and /test.Echo/Chat
grpc_peer.py ADDRESS METHOD [TOKEN]   calls, and prints each answer and then the status
"""

import itertools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

OPTIONS = [("grpc.enable_http_proxy", 0)]


def serve():
    def who(_, context):
        return dict(context.invocation_metadata())["x-attrium-subject"].encode()

    methods = {
        "Who": grpc.unary_unary_rpc_method_handler(who),
        "Fail": grpc.unary_unary_rpc_method_handler(
            lambda _, context: context.abort(grpc.StatusCode.NOT_FOUND, "")
        ),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda messages, _: messages),
    }
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("test.Echo", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(f"listening on http://127.0.0.1:{port}", flush=True)
    server.wait_for_termination()


def ticks():
    for number in itertools.count():
        yield f"tick {number}".encode()
        time.sleep(0.1)


def call(address, method, *token):
    stub = grpc.insecure_channel(address, OPTIONS).stream_stream(f"/test.Echo/{method}")
    metadata = [("authorization", f"Bearer {one}") for one in token]
    try:
        for answer in stub(ticks() if method == "Chat" else iter([b""]), metadata=metadata):
            print(answer.decode(), flush=True)
        print("OK")
    except grpc.RpcError as error:
        print(error.code().name)


call(*sys.argv[1:]) if sys.argv[1:] else serve()
