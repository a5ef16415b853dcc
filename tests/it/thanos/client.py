"""Makes gRPC calls with grpcio. Reads a call from each line, and prints its outcome. Both are JSON, with messages in base64."""

import base64
import json
import sys

import grpc

for line in sys.stdin:
    call = json.loads(line)
    if call["tls"]:
        credentials = grpc.ssl_channel_credentials(*(pem and pem.encode() for pem in call["tls"]))
        channel = grpc.secure_channel(call["address"], credentials)
    else:
        channel = grpc.insecure_channel(call["address"])
    with channel:
        method, message = channel.unary_stream(call["method"]), base64.b64decode(call["message"])
        answer, messages = method(message, timeout=60, metadata=[tuple(pair) for pair in call["metadata"]]), []
        try:
            for message in answer:
                messages.append(base64.b64encode(message).decode())
        except grpc.RpcError:
            pass
        print(json.dumps({"code": answer.code().name, "details": answer.details(), "messages": messages}), flush=True)
