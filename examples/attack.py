"""An attack of your own: some relays behave until they are known, and then overstate their traffic more and more.

diprober simulate --network public --conditions internet --set scale=0.02 --set report_liars=0 --epochs 10 \\
    --method diprober-net --method kalman.py:Kalman --before-epoch attack.py:creep

The results mark these relays as cheats, and give their gain. With report_liars=0, they are the only ones.
"""

import diprober


def creep(world: diprober.World, start: int = 3, growth: float = 1.5) -> None:
    """From the epoch `start` on, every tenth relay multiplies its claims by `growth` in each epoch, up to 100 times."""
    if world.epoch >= start:
        world.claims[::10] = min(growth ** min(world.epoch - start + 1, 50), 100)
