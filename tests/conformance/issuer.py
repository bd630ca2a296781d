"""An OAuth2 issuer and the API that it guards, both on oauthlib. `/revoke` ends every token."""

import base64
import os
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote_plus

from oauthlib.oauth2 import BackendApplicationServer, RequestValidator

CLIENT = ("hookspool", os.environ["SECRET"])
granted = {}


class Validator(RequestValidator):
    def authenticate_client(self, request):
        if os.environ["METHOD"] == "basic":
            pair = base64.b64decode(request.headers.get("Authorization", "").removeprefix("Basic ")).decode()
            given = tuple(map(unquote_plus, pair.split(":")))
        else:
            given = (request.client_id, request.client_secret)
        request.client = SimpleNamespace(client_id=given[0])
        return given == CLIENT

    def validate_grant_type(self, client_id, grant_type, client, request):
        return grant_type == "client_credentials"

    def get_default_scopes(self, client_id, request):
        return []

    def validate_scopes(self, client_id, scopes, client, request):
        return set(scopes) <= {"hooks:write", "hooks:read"}

    def save_bearer_token(self, token, request):
        granted[token["access_token"]] = (time.monotonic() + token["expires_in"], request.scopes)

    def validate_bearer_token(self, token, scopes, request):
        expires, allowed = granted.get(token, (0, []))
        return time.monotonic() < expires and set(scopes) <= set(allowed)


server = BackendApplicationServer(Validator(), token_expires_in=3600)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = (f"http://localhost{self.path}", "POST", self.rfile.read(int(self.headers["Content-Length"])).decode(), dict(self.headers))
        headers, body, status = {}, "", 204
        if self.path == "/token":
            headers, body, status = server.create_token_response(*request)
        elif self.path == "/revoke":
            body, status = str(len(granted)), 200
            granted.clear()
        elif not server.verify_request(*request[:2], None, request[3], scopes=["hooks:write"])[0]:
            status = 401
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())


ThreadingHTTPServer.request_queue_size = 128
ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
