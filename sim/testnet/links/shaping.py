"""The tc commands that give each relay its link."""

from collections.abc import Mapping

MTU = 1500
_QUEUE_SECONDS = 0.05
_LEAST_RATE = 1000


def shaping_commands(link_rates: Mapping[str, float], device: str, favoured: str | None) -> list[str]:
    commands = [f"qdisc add dev {device} root handle 1: htb direct_qlen 100000"]
    for number, (address, rate) in enumerate(link_rates.items(), 1):
        link, first, rest = (f"1:{3 * number + offset:x}" for offset in range(3))
        burst = max(round(rate * 0.01), 2 * MTU)  # Enough to make up for a late timer.
        limits = f"ceil {round(8 * rate)}bit burst {burst} cburst {burst} quantum {MTU + 14}"
        commands.append(f"class add dev {device} parent 1: classid {link} htb rate {round(8 * rate)}bit {limits}")
        queues = {link: ""}
        if favoured:  # Two classes borrow the whole link, and htb lends to the lower prio first.
            queues = {first: f"match ip dst {favoured}/32", rest: ""}
            commands += [
                f"class add dev {device} parent {link} classid {queue} htb rate {_LEAST_RATE}bit {limits} prio {prio}"
                for prio, queue in enumerate(queues)
            ]
        for prio, (queue, match) in enumerate(queues.items(), 1):
            commands += [
                f"qdisc add dev {device} parent {queue} bfifo limit {max(round(rate * _QUEUE_SECONDS), 10 * MTU)}",
                f"filter add dev {device} parent 1: protocol ip prio {prio} u32 "
                f"match ip src {address}/32 {match} flowid {queue}",
            ]
    return commands
