"""A copy of the SuiteSparse site on loopback, with the real ssgetpy pointed at it."""

import io
import socket
import sys
import tarfile
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from scipy.io import mmwrite

from rbkvs_sparse._files import collection as _collection

INDEX = "/files/ssstats.csv"


def market(array):
    stream = io.BytesIO()
    mmwrite(stream, array)
    return stream.getvalue()


def archive(members):
    """A .tar.gz file. A member is its bytes, or a string that it links to."""
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            if isinstance(content, str):
                info.type, info.linkname, content = tarfile.SYMTYPE, content, b""
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return stream.getvalue()


def listing(names):
    rows = [f"{name.replace('/', ',')},3,2,4,1,0,0,0,0,0,test problem,4" for name in names]
    return "\n".join([str(len(rows)), "01-Jan-2020 00:00:00", *rows, ""]).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        page = self.server.pages.get(self.path)
        with suppress(ConnectionError):  # The client may have given up.
            if callable(page):
                page(self)
            else:
                self.reply(page or b"<html>Not found</html>", status=200 if page else 404)

    def reply(self, body, status=200, length="true"):
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", len(body) if length == "true" else length)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Mirror(ThreadingHTTPServer):
    def __init__(self, cache):
        super().__init__(("127.0.0.1", 0), Handler)
        self.cache, self.pages, self.requests = cache, {}, []
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.closing = threading.Event()

    def write_index(self, text):
        """Make the index as ssgetpy does, so that nothing needs to fetch one."""
        rows = _collection._ssgetpy("csvindex").gen_rows(text.decode().splitlines()[2:])
        database = _collection._ssgetpy("db").MatrixDB(str(self.cache / "index.db"))
        with closing(database.conn):
            database.refresh(rows)

    def cached_files(self):
        return sorted(path.name for path in self.cache.rglob("*") if path.is_file())

    def go_offline(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


def forget_ssgetpy():
    """It reads HOME once, on import."""
    for name in [name for name in sys.modules if name.split(".")[0].endswith("ssgetpy")]:
        del sys.modules[name]


def isolate(home, monkeypatch):
    """An empty home, no supplied matrices, and a failed test if any other host is looked up."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **keywords):
        if host != "127.0.0.1":
            pytest.fail(f"a test tried to reach {host}")
        return resolve(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    for variable in ("HOME", "APPDATA"):
        monkeypatch.setenv(variable, str(home))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.delenv("RBKVS_MATRIX_DIR", raising=False)


@contextmanager
def serving(names):
    """Call `isolate` first. The index lists `names`, on the disk and on the site."""
    forget_ssgetpy()
    try:
        matrix = _collection._ssgetpy("matrix")
    except ModuleNotFoundError:
        pytest.skip("ssgetpy is not installed")
    with Mirror(_collection._cache()) as mirror:
        matrix.SS_ROOT_URL = mirror.url
        mirror.pages[INDEX] = listing(names)
        mirror.write_index(listing(names))
        threading.Thread(target=mirror.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield mirror
        finally:
            mirror.go_offline()
            forget_ssgetpy()
