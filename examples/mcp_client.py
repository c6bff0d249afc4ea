"""Calls `kinself mcp` as a language model's host does: it moves a marked object 5 cm along -x.

kinself sim --arm so101 &
kinself run --tip 7 --base 0 --preset so101 &
kinself learn
python examples/mcp_client.py [BROKER]
"""

import asyncio
import json
import sys

from mcp import Client, StdioServerParameters

MARKER = "3"  # on the simulator's green cube


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    command = ["-m", "kinself", "mcp", "--broker", broker]
    async with Client(StdioServerParameters(command=sys.executable, args=command)) as arm:
        await arm.call_tool("go", {"pose": "home"})
        text, _picture = (await arm.call_tool("look")).content
        markers = {marker["id"]: marker for marker in json.loads(text.text)["markers"]}
        x, y, _ = markers[MARKER]["position"]
        for tool, arguments in (
            ("pick", {"pixel": markers[MARKER]["pixel"], "height": 0.03}),
            ("place", {"position": [x - 0.05, y, 0]}),
        ):
            result = await arm.call_tool(tool, arguments)
            print(tool, result.content[0].text)
            if result.is_error:
                break


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
