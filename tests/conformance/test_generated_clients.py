"""Clients that are generated from /openapi.json submit events and manage endpoints."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from harness import HERE, Case, free_port

TOKEN = "the-token-of-the-admin-of-this-test"


class GeneratedClients(Case):
    def setUp(self):
        super().setUp()
        port = free_port()
        receiver = self.serve(HERE / "receiver.py", SECRET=self.cli("secret")["secret"], LOG=str(self.dir / "log"))
        self.start(f"listen.http = '127.0.0.1:{port}'\nlisten.token = '{TOKEN}'\nnetwork.allow = '127.0.0.1'")
        self.arguments = [f"http://127.0.0.1:{port}", TOKEN, receiver]
        (self.dir / "openapi.json").write_text(json.dumps(self.description.document))

    def run_here(self, *command):
        folders = [Path(sys.executable).parent, self.dir / "node_modules/.bin", os.environ["PATH"]]
        environment = os.environ | {"PATH": os.pathsep.join(map(str, folders)), "NO_PROXY": "127.0.0.1"}
        done = subprocess.run(command, cwd=self.dir, env=environment, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def test_openapi_python_client(self):
        options = ["--meta", "none", "--fail-on-warning", "--output-path", "hookspool_client"]
        self.run_here("openapi-python-client", "generate", "--path", "openapi.json", *options)
        self.run_here(sys.executable, shutil.copy(HERE / "generated_client.py", self.dir), *self.arguments)

    def test_openapi_typescript(self):
        shutil.copy(HERE / "generated_client.mts", self.dir)
        self.run_here("openapi-typescript", "openapi.json", "--output", "api.d.ts")
        self.run_here("tsc", "--strict", "--skipLibCheck", "--module", "nodenext", "--types", "node", "generated_client.mts")
        self.run_here("node", "generated_client.mjs", *self.arguments)
