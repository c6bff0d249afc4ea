"""Takes the fingertips to 8 cm above the table, pointing down.

kinself sim --arm so101 &
kinself run --tip 7 --base 0 --preset so101 &
python examples/reach.py [BROKER]
"""

import asyncio
import sys

from kinself.client import Client, Refusal


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    async with Client(broker) as arm:
        if (await arm.state()).expected_error is None:
            await arm.learn(moves=30)
        try:
            status = await arm.reach(
                [0.15, 0.12, 0.08], tool="fingertips", direction=[0, 0, -1], tolerance=0.003
            )
        except Refusal as refusal:
            print(f"Not done ({refusal.reason}): {refusal.message}")
        else:
            print(f"The fingertips are {status.error * 1000:.1f} mm from the target.")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
