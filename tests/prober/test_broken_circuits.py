"""Whose fault a broken download is, and when a probe goes on without it."""

from unittest import mock

import pytest

from prober.failures import ProbeFailure
from prober.live.circuits import CircuitSet, Recovery, Transfer, TransferFailure
from prober.tor.client import Circuit


def probe_of(width, broken, cause="transfer", stream_end="", closing_reason=""):
    route = mock.Mock(probes=(0, 1))
    circuit_set = CircuitSet(route, mock.Mock(), mock.Mock(**{"tors.clients": []}), lambda seconds: None)
    for number in range(width):
        path = "target", f"exit{number}"
        client = mock.Mock(**{"closing_reason.return_value": closing_reason, "hop_that_ended.return_value": path[1]})
        download = mock.Mock(failure=ProbeFailure(cause, "reset") if number < broken else None)
        circuit = Circuit(str(number), path, "name", 9, stream_end)
        circuit_set.transfers.append(Transfer(0, mock.Mock(fingerprint=path[1]), path, client, 0, circuit, download))
    return route, circuit_set


def test_a_probe_goes_on_until_it_has_lost_over_half_of_its_circuits():
    _, half = probe_of(16, 8)
    half.check(half.transfers)
    _, most = probe_of(16, 9)
    with pytest.raises(TransferFailure):
        most.check(most.transfers)


@pytest.mark.parametrize(
    ("how", "blamed", "dismissed"),
    [
        ({}, ["exit0"], [mock.call("exit0", failed=True)]),
        ({"closing_reason": "DESTROYED RESOURCELIMIT"}, [], []),
        ({"cause": "connect", "stream_end": "EXITPOLICY"}, ["exit0"], [mock.call("exit0", failed=True)]),
        ({"cause": "connect", "stream_end": "MISC"}, [], [mock.call("exit0", failed=False)]),
    ],
    ids=["broken", "queue", "refused", "new relay"],
)
def test_a_full_queue_and_an_exit_that_does_not_know_the_target_are_nobodys_fault(how, blamed, dismissed):
    (route, circuit_set), failures = probe_of(4, 1, **how), []
    Recovery(route, circuit_set, failures.append).mend()
    assert [failure.hop for failure in failures] == blamed and route.dismiss.call_args_list == dismissed
    assert [transfer.path[1] for transfer in circuit_set.transfers] == ["exit1", "exit2", "exit3"]


def test_stopping_a_download_ends_its_circuit_so_that_no_cells_stay_queued_at_the_target():
    _, circuit_set = probe_of(2, 0)
    loaded, unused = circuit_set.transfers
    unused.download.received, ended = 0, []
    for transfer in circuit_set.transfers:
        transfer.closing.callback(ended.append, transfer)
    assert circuit_set.has_built((2, 0))
    circuit_set.stop()
    assert ended == [loaded] and circuit_set.transfers == [loaded, unused]
    assert not circuit_set.has_built((2, 0))
