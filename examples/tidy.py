"""Puts the small things on the table into the widest bowl: python examples/tidy.py [BROKER]"""

import asyncio
import sys

from kinself.client import Client, Refusal


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    async with Client(broker) as arm:
        await arm.go("home")  # out of the camera's way
        objects = await arm.objects()
        if not (bowls := [each for each in objects if each.hollow]):
            sys.exit("There is no bowl within the arm's reach.")
        bowl = max(bowls, key=lambda each: each.size[0])
        for thing in (o for o in objects if o.height < 0.08 and not o.hollow and o.on != bowl.id):
            try:
                await arm.pick(object=thing.id)
            except Refusal as refusal:
                print(f"Object {thing.id} stays. {refusal.message}")
            else:
                await arm.place(object=bowl.id)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
