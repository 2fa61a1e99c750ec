"""moto's S3, a web server and FTP on the loopback address, with a log and faults on demand."""

import logging
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from werkzeug.exceptions import NotFound
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory
from werkzeug.wrappers import Response

SECRET = "hush-hush"


def environment(endpoint):
    """Dummy credentials, and no way to any other address."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "no-such-file",
        "AWS_SHARED_CREDENTIALS_FILE": "no-such-file",
        "NO_PROXY": "*",
        "no_proxy": "*",
    }


class Server:
    """`fault(method, path)` may return a status, a `Response`, "drop", "short", or "unanswered".

    An unanswered request is carried out, and a gateway then reports a time-out.
    """

    def __init__(self, app, latency=0.0):
        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self.app, self._latency, self.port = app, latency, 0
        self.reset()
        self.start()
        self.url = f"http://127.0.0.1:{self.port}"

    def reset(self):
        self.log, self.fault, self.ranges = [], lambda method, path: None, True

    def start(self):
        self._server = make_server("127.0.0.1", self.port, self._serve, threaded=True)
        self.port = self._server.port
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def fetched(self):
        return [(path, size) for method, path, size in self.log if method == "GET"]

    def _serve(self, request, start):
        time.sleep(self._latency)
        method, path = request["REQUEST_METHOD"], request["PATH_INFO"]
        if not self.ranges:
            request.pop("HTTP_RANGE", None)
        if isinstance(fault := self.fault(method, path), int):
            return Response(status=fault)(request, start)
        if isinstance(fault, Response):
            return fault(request, start)
        if fault == "unanswered":
            Response.from_app(self.app, request, buffered=True)
            return Response(status=504)(request, start)
        if fault == "drop":
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionResetError
        reply = Response.from_app(self.app, request, buffered=True)
        body = reply.get_data()
        self.log.append((method, path, len(body)))
        if fault == "short" and body:
            reply.set_data(body[: len(body) // 2])
        start(reply.status, [item for item in reply.headers if item[0] != "Date"])
        return [reply.get_data()]


def s3(latency=0.0):
    from moto.server import create_backend_app

    return Server(create_backend_app("s3"), latency)


def web():
    """It serves the current folder."""

    def app(request, start):
        try:
            name = request["PATH_INFO"].encode("latin-1").decode().lstrip("/")
            reply = send_from_directory(Path.cwd(), name, request)
        except NotFound as error:
            reply = error
        return reply(request, start)

    return Server(app)


@contextmanager
def ftp():
    """Yield the URL of a server that reads and writes the current folder."""
    script = """
import logging, os, sys
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer
logging.basicConfig(level=logging.CRITICAL)
FTPHandler.authorizer = DummyAuthorizer()
FTPHandler.authorizer.add_user("me", sys.argv[1], os.getcwd(), "elradfmw")
server = FTPServer(("127.0.0.1", 0), FTPHandler)
print(server.address[1], flush=True)
server.serve_forever()
"""
    # In a process of its own, since it changes the current folder.
    with subprocess.Popen([sys.executable, "-c", script, SECRET], stdout=subprocess.PIPE) as server:
        try:
            yield f"ftp://me:{SECRET}@127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()
