"""Writes a routine that lines the cubes up by their colour, and runs it.

kinself sim --arm so101 &
kinself run --tip 7 --base 0 --preset so101 &
kinself learn
python examples/routine.py [BROKER]
"""

import asyncio
import sys

from kinself.client import Client, Refusal

SPOTS = {"red": [0.12, 0.03, 0], "blue": [0.11, 0.2, 0]}  # within your arm's reach


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    steps = []
    for colour, spot in SPOTS.items():
        steps += [
            {"kind": "go", "pose": "home"},  # out of the camera's way
            {"kind": "pick", "object": {"colour": colour}},
            {"kind": "place", "position": spot},
        ]
    async with Client(broker) as arm:
        await arm.set_routine("line up", steps)  # from now on it is a button, too
        try:
            status = await arm.run("line up")
        except Refusal as refusal:
            print(f"Not lined up. {refusal.message}")
        else:
            print(f"Lined up in {status.moves} moves.")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
