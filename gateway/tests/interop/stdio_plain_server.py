"""A stdio server of the `initialize` era that starts quickly, and whose one tool runs Python.

Its argument says what it does about a method that it does not know: `refuse`, `ignore` or `exit`.
"""

# ruff: noqa: S102, BLE001

import json
import sys
import threading
from typing import Any

lock = threading.Lock()
received: list[dict[str, Any]] = []


def say(**message: object) -> None:
    with lock:
        print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def call(request: dict[str, Any]) -> None:
    """Answers with what the code leaves in `result`, or with the name of what it raises."""
    names = {"say": say, "received": received, "request": request, "result": None}
    try:
        exec("import os, socket, subprocess, sys, time", names)
        exec(request["params"]["arguments"]["code"], names)
    except Exception as error:
        names["result"] = type(error).__name__
    say(
        id=request["id"],
        result={"content": [{"type": "text", "text": json.dumps(names["result"])}]},
    )


def main() -> None:
    for line in sys.stdin:
        received.append(message := json.loads(line))
        if "id" not in message or "method" not in message:
            continue
        if message["method"] == "initialize":
            version, info = message["params"]["protocolVersion"], {"name": "plain", "version": "1"}
            result = {"protocolVersion": version, "capabilities": {"tools": {}}, "serverInfo": info}
            say(id=message["id"], result=result)
        elif message["method"] == "tools/list":
            tools = [{"name": name, "inputSchema": {"type": "object"}} for name in ("run", "other")]
            say(id=message["id"], result={"tools": tools})
        elif message["method"] == "tools/call":
            threading.Thread(target=call, args=(message,), daemon=True).start()
        elif sys.argv[1] == "exit":
            sys.exit(1)
        elif sys.argv[1] == "refuse":
            say(id=message["id"], error={"code": -32601, "message": "Method not found"})


if __name__ == "__main__":
    main()
