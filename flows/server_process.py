"""The embedded server's own process: `python -m doaflow.flows.server_process SOCKET_NUMBER`."""

import os
import socket
import sys
import threading


def _exit_with_parent() -> None:
    """The parent holds the other end of standard input, so it closes however the parent ends."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


def main() -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    import uvicorn
    from prefect.server.api.server import create_app

    config = uvicorn.Config(create_app(final=True), log_level="warning", timeout_keep_alive=60)
    uvicorn.Server(config).run(sockets=[socket.socket(fileno=int(sys.argv[1]))])


if __name__ == "__main__":
    main()
