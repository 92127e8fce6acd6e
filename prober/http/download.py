"""A download from a destination, in its own thread."""

import errno
import fcntl
import math
import os
import random
import re
import ssl
import sys
import termios
import threading
import time
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

import requests
import urllib3
from requests.adapters import HTTPAdapter
from requests.utils import DEFAULT_CA_BUNDLE_PATH

from prober.failures import ProbeFailure
from prober.http.meter import Meter
from prober.settings.config import DestinationConfig
from prober.settings.secrets import with_public_urls

SMALLEST_FILE = 2**16
_READ_BYTES = 2**18
_FULL_BATCH = 32_000
_TLS_RECORD_OVERHEAD = 32
_LONGEST_TLS_RECORD = 2**14 + _TLS_RECORD_OVERHEAD
_READS_A_CPU_SAMPLE = 8
_LONGEST_RANGE = 2**30
_USER_AGENT = f"diprober/{version('diprober')}"
_OUR_OWN_ERRORS = [os.strerror(number) for number in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)]
# A server closes an idle connection after a few seconds, and a request that crosses that close gets no answer.
_ONCE_MORE = urllib3.Retry(total=1, connect=0, respect_retry_after_header=False)
_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})")


class Download:
    """Asks for one range after another, until it is stopped or has `length` bytes. Its watcher keeps the deadlines.

    One that is `held` opens its connection and then waits for `release`, so that it can start in one round trip.
    """

    def __init__(
        self,
        destination: DestinationConfig,
        proxy: str | None,
        meter: Meter,
        silence: float,
        held: bool = False,
        length: int = sys.maxsize,
    ) -> None:
        self.received = 0
        self.failure: ProbeFailure | None = None
        self.answered = False
        """The destination has sent its headers."""
        self.behind_since = math.inf
        """Since when data has come faster than this thread could read it."""
        self._destination, self._proxy, self._meter, self._silence = destination, proxy, meter, silence
        self._size: int | None = None
        self._stopping, self._released = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, args=(held, length), name="download", daemon=True)
        self._thread.start()

    @property
    def is_over(self) -> bool:
        return not self._thread.is_alive()

    def release(self) -> None:
        self._released.set()

    def stop(self) -> None:
        self._stopping.set()
        self._released.set()

    def join(self, timeout: float) -> None:
        self._thread.join(timeout)

    def _run(self, held: bool, length: int) -> None:
        try:
            with session_for(self._destination, self._proxy) as session:
                if held:
                    sum(self._pieces(session, 1))
                    self._released.wait()
                    if self._stopping.is_set():
                        return
                with self._meter.stream():
                    while not self._stopping.is_set() and self.received < length:
                        self._count(self._pieces(session, min(length - self.received, _LONGEST_RANGE)))
        except ProbeFailure as failure:
            self.failure = failure
        except requests.exceptions.SSLError as error:
            self.failure = ProbeFailure("tls", innermost(error))
        except (OSError, urllib3.exceptions.HTTPError) as error:
            self.failure = ProbeFailure("transfer" if self.answered else "connect", innermost(error))
            if any(text in self.failure.detail for text in _OUR_OWN_ERRORS):
                self.failure.blame, self.failure.is_judged = "scanner", True

    def _count(self, sizes: Iterable[int]) -> None:
        cpu_before = time.thread_time()
        for number, size in enumerate(sizes):
            self.received += size
            cpu_now = cpu_before if number % _READS_A_CPU_SAMPLE else time.thread_time()
            if delay := self._meter.count(size, cpu_now - cpu_before, self._destination.url):
                self._stopping.wait(delay)
            cpu_before = cpu_now

    def _pieces(self, session: requests.Session, length: int) -> Iterator[int]:
        """Asks for one range, and yields the size of each piece of it that arrives."""
        # A random start defeats caches; a size is known only after the first answer.
        start = random.randrange(self._size // 2 + 1 if self._size else SMALLEST_FILE)
        headers = {"Range": f"bytes={start}-{start + length - 1}"}
        url = self._destination.url
        with session.get(url, headers=headers, stream=True, timeout=self._silence, allow_redirects=False) as response:
            self.answered = True
            if response.status_code == 416:
                raise ProbeFailure("http-status", "status 416, so the file is too small; serve 1 GiB or more")
            if response.status_code != 206:
                raise ProbeFailure("http-status", f"status {response.status_code} where 206 is needed")
            span = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
            if not span or int(span[1]) != start or int(span[2]) < start:
                raise ProbeFailure("http-status", "the Content-Range is not the one asked for")
            self._size, missing = int(span[3]), int(span[2]) - start + 1
            batch = unread = 0
            while missing > 0 and not self._stopping.is_set():
                is_open = not response.raw.closed
                if is_open and unread <= 0:
                    batch = unread = self._next_batch(response.raw.fileno(), batch)
                elif is_open and unread < _LONGEST_TLS_RECORD > _bytes_waiting(response.raw.fileno()):
                    # We have caught up. TLS now waits for the rest of a record, which comes with the next bunch.
                    batch = 0
                size = len(response.raw.read1(_READ_BYTES, decode_content=False) or b"")
                if not size:
                    raise ProbeFailure("transfer", f"the answer ended {missing} bytes short")
                missing, unread = missing - size, unread - size - _TLS_RECORD_OVERHEAD
                yield size

    def _next_batch(self, socket: int, last_batch: int) -> int:
        """Lets data gather, unless so much is coming that the socket's buffer would fill meanwhile."""
        if last_batch >= _FULL_BATCH and (waiting := _bytes_waiting(socket)) >= _FULL_BATCH:
            self.behind_since = min(self.behind_since, time.monotonic())
            return waiting
        self.behind_since = math.inf
        if self._proxy:
            time.sleep(self._meter.gathering_seconds)
        return _bytes_waiting(socket)


class _SharedTrust(HTTPAdapter):
    """requests would load the trusted certificates for each connection, which takes 30 ms of CPU."""

    def __init__(self, trusted: str) -> None:
        super().__init__(max_retries=_ONCE_MORE)
        self._context = _context_trusting(trusted, os.stat(trusted).st_mtime_ns)

    def build_connection_pool_key_attributes(self, request: Any, verify: Any, cert: Any = None) -> Any:
        host, _ = super().build_connection_pool_key_attributes(request, verify, cert)
        return host, {"ssl_context": self._context, "cert_reqs": "CERT_REQUIRED"}

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """The context does that."""


@cache
def _context_trusting(path: str, modified: int) -> ssl.SSLContext:
    """A file that was renewed since is loaded anew."""
    return ssl.create_default_context(capath=path) if os.path.isdir(path) else ssl.create_default_context(cafile=path)


def session_for(destination: DestinationConfig, proxy: str | None) -> requests.Session:
    session = requests.Session()
    session.trust_env = False  # Proxy variables would override ours.
    session.proxies = {"http": proxy, "https": proxy} if proxy else {}
    session.verify = verify = destination.verify
    session.mount("http://", HTTPAdapter(max_retries=_ONCE_MORE))
    session.mount("https://", HTTPAdapter(max_retries=_ONCE_MORE))
    if verify and destination.is_https:
        session.mount("https://", _SharedTrust(DEFAULT_CA_BUNDLE_PATH if verify is True else verify))
    contact = quote(destination.contact, safe=" !#$%&'*+,/:;<=>?@[]")
    agent = f"{_USER_AGENT} (Tor bandwidth scanner{'; ' * bool(contact)}{contact})"
    session.headers.update({"Accept-Encoding": "identity", "User-Agent": agent})
    return session


def _bytes_waiting(socket: int) -> int:
    return int.from_bytes(fcntl.ioctl(socket, termios.FIONREAD, bytes(4)), sys.byteorder)


def innermost(error: BaseException) -> str:
    while (cause := error.__cause__ or error.__context__) is not None:
        error = cause
    return with_public_urls(str(error)) or type(error).__name__
