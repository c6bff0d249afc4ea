"""Puts everything that it can lift into the bowl: python examples/tidy.py [BROKER]"""

import asyncio
import sys

from kinself.client import Client, Refusal


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    async with Client(broker) as arm:
        await arm.go("home")  # out of the camera's way
        objects = await arm.objects()
        bowl = max(objects, key=lambda each: each.hollow * each.size[0])
        for thing in (each for each in objects if bowl.hollow and not (each.hollow or each.on)):
            try:
                await arm.pick(object=thing.id)
            except Refusal as refusal:
                print(f"Object {thing.id} stays. {refusal.message}")
            else:
                await arm.place(object=bowl.id)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
