"""As much of the Hugging Face hub as its client needs to fetch a model, on loopback."""

import hashlib
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

COMMIT = "a" * 40


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.path.partition("?")[0].removeprefix("/api/models")
        _, organisation, name, *rest = path.split("/")
        files = self.server.repositories.get(f"{organisation}/{name}")
        if files is None:  # the hub answers alike for a private repository and for none
            return self.answer(401, b"{}", **{"X-Error-Code": "RepoNotFound"})
        if rest and rest[1] not in ("main", "v1", COMMIT):
            return self.answer(404, b"{}", **{"X-Error-Code": "RevisionNotFound"})
        if rest[:1] == ["resolve"]:
            self.server.downloaded.add(file := "/".join(rest[2:]))
            if file in self.server.withheld:
                return self.answer(403, b"{}")
            return self.answer(200, files[file], ETag=hashlib.sha1(files[file]).hexdigest())
        tree = [
            {"type": "file", "path": file, "size": len(content), "oid": hashlib.sha1(content).hexdigest()}
            for file, content in files.items()
        ]
        info = {"id": f"{organisation}/{name}", "sha": COMMIT, "siblings": [{"rfilename": file} for file in files]}
        return self.answer(200, json.dumps(tree if rest[:1] == ["tree"] else info).encode())

    do_HEAD = do_GET

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "X-Repo-Commit": COMMIT, **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    def log_message(self, *_):
        pass


@contextmanager
def mock_hub(repositories):
    """`repositories` has each one's files by name. The server notes what is `downloaded`, and fails `withheld`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.repositories, server.downloaded, server.withheld = repositories, set(), set()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def files_of(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
