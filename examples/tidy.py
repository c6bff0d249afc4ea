"""Puts the small things on the table into the widest bowl: python examples/tidy.py [BROKER]"""

import asyncio
import sys

from kinself.client import Client


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    async with Client(broker) as arm:
        await arm.go("home")  # out of the camera's way
        objects = sorted(await arm.objects(), key=lambda o: o.size[0], reverse=True)
        bowl = next((o for o in objects if o.hollow), None) or sys.exit("No bowl is within reach.")
        for thing in (o for o in objects if o.height < 0.08 and not o.hollow and o.on != bowl.id):
            await arm.pick(object=thing.id)  # raises a Refusal that says why, if it cannot
            await arm.place(object=bowl.id)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
