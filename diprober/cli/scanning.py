"""scan, serve and status."""

import contextlib
import logging
from pathlib import Path
from typing import Annotated

import typer

from diprober.cli.options import example

logger = logging.getLogger(__name__)

commands = typer.Typer()


@commands.command(epilog=example("serve --port 8080"))
def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")] = 28888,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
) -> None:
    """Serve the large file that probes download. sbws can use it too."""
    from prober.server import DestinationServer

    with DestinationServer(host, port) as server, contextlib.suppress(KeyboardInterrupt):
        logger.info("Serving %s", server.url)
        server.serve_forever()
