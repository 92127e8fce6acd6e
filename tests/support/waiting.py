import time


def wait_until(has_happened):
    """The deadline only turns a hang into a failure: it is far beyond what a busy machine needs."""
    deadline = time.monotonic() + 120
    while not has_happened():
        assert time.monotonic() < deadline
        time.sleep(0.02)
