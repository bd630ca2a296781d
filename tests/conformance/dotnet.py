"""System.Text.Json on a real .NET runtime, which PyPI has without a compiler."""

import json
import tempfile
from pathlib import Path

import dotnetcore2
import pythonnet

OPTIONS = {
    "framework": {"name": "Microsoft.NETCore.App", "version": "3.1.0"},
    # Otherwise it needs an ICU of its own age.
    "configProperties": {"System.Globalization.Invariant": True},
}

with tempfile.NamedTemporaryFile("w", suffix=".json") as config:
    json.dump({"runtimeOptions": OPTIONS}, config)
    config.flush()
    pythonnet.load("coreclr", runtime_config=config.name, dotnet_root=str(Path(dotnetcore2.__file__).parent / "bin"))

import clr

clr.AddReference("System.Text.Json")

from System.Text.Json import JsonElement, JsonSerializer


def rewritten(body: str) -> str:
    return JsonSerializer.Serialize[JsonElement](JsonSerializer.Deserialize[JsonElement](body))
