"""A server on loopback, whose ``files`` and ``faults`` a test sets."""

import threading
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = self.server.files.get(self.path)
        faults = self.server.faults.get(self.path)
        fault = faults.pop(0) if faults else None
        self.server.headers.append(self.headers)
        if body is None or fault == "busy":
            self.send_error(404 if body is None else 503)
        elif isinstance(fault, dict):
            self.answer(429, fault, b"")
        else:
            self.send_file(body[::-1] if fault == "corrupt" else body, fault)

    def send_file(self, body, fault):
        """A fault that is a number cuts the connection after that many bytes."""
        tag, status = f'"{zlib.crc32(body)}"', 200
        headers = {"ETag": tag}
        if (
            "Range" in self.headers
            and self.headers.get("If-Range", tag) == tag
            and fault != "whole"
        ):
            first = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
            status, span = (206, f"{first}-{len(body) - 1}") if first < len(body) else (416, "*")
            headers["Content-Range"], body = f"bytes {span}/{len(body)}", body[first:]
        self.answer(status, headers, body, fault if isinstance(fault, int) else None)

    def answer(self, status, headers, body, n_sent=None):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body[:n_sent])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.files, httpd.faults, httpd.requests = {}, {}, []
        httpd.headers, httpd.waits_s = [], []
        monkeypatch.setattr("jaxeeg.data.download.sleep", httpd.waits_s.append)
        httpd.url = f"http://127.0.0.1:{httpd.server_port}"
        threading.Thread(target=httpd.serve_forever, args=(0.01,)).start()
        yield httpd
        httpd.shutdown()
