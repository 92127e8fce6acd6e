import time


def wait_until(has_happened, seconds=120):
    """The deadline only turns a hang into a failure: it is far beyond what a busy machine needs."""
    deadline = time.monotonic() + seconds
    while not has_happened():
        assert time.monotonic() < deadline
        time.sleep(0.02)
