"""Destinations that misbehave on demand."""

import time

from prober.http.destination_server import FileHandler


class FaultyHandler(FileHandler):
    """Acts as `server.mode` says: ok, down, drip, slow, 200, 404, short or miscounted."""

    def do_GET(self):
        mode = getattr(self.server, "mode", "ok")
        self.close_connection = mode != "ok"
        if mode == "404":
            self.send_error(404)
        elif mode in ("ok", "200"):
            if mode == "200":
                del self.headers["Range"]
            super().do_GET()
        elif mode == "miscounted":  # Its Content-Length is less than its Content-Range.
            send_header = self.send_header
            self.send_header = lambda name, value: send_header(name, "100" if name == "Content-Length" else value)
            self._send_headers()
            self.wfile.write(b"x" * 100)
        elif mode != "down":
            self._send_headers()
            self.wfile.write(b"x" * 100)
            while mode in ("drip", "slow") and self.server.mode == mode:
                self.wfile.write(b"x" * (1 if mode == "drip" else 5000))
                time.sleep(1 if mode == "drip" else 0.05)
