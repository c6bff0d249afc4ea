"""Your own detector in place of the built-in one: python own_detector.py HOST PORT

Set `outlines = false` under [webcam], and put your model into `detect`. This one knows fruit by
its colour. It uses none of kinself's code: for each look it takes a snapshot, and sends the
camera's newest observation again, with outlines added.
"""

import asyncio
import json
import sys

import aiomqtt
import cv2
import numpy as np

CAMERA = "kinself/arm/camera/webcam/"
HUES = {"lemon": (22, 35), "lime": (40, 75)}  # of 180


def detect(picture):
    """A label and a border in pixels for each thing."""
    colours = cv2.cvtColor(picture, cv2.COLOR_BGR2HSV)
    for label, (low, high) in HUES.items():
        mask = cv2.inRange(colours, (low, 150, 50), (high, 255, 255))
        for border in cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
            if cv2.contourArea(border) > 200:
                yield {"label": label, "points": cv2.convexHull(border)[:, 0].tolist()}


async def main(host, port):
    async with aiomqtt.Client(host, int(port)) as client:
        for topic in "observation", "look", "snapshot":
            await client.subscribe(CAMERA + topic)
        print("Waiting for a look.", flush=True)
        observation, asked, outlines = {}, False, None
        async for message in client.messages:
            if message.topic.matches(CAMERA + "look"):
                # The picture must be newer than the arm's last move.
                still = json.loads(message.payload)["still"]
                await asyncio.sleep(observation.get("age", 0) - still)
                await client.publish(CAMERA + "snapshot/get")
                asked = True
            elif message.topic.matches(CAMERA + "observation"):
                observation = json.loads(message.payload)
                if outlines is not None and len(client.messages) == 0:
                    answer = json.dumps(observation | {"outlines": outlines})
                    await client.publish(CAMERA + "observation", answer)
                    outlines = None
            elif asked and message.payload:
                picture = cv2.imdecode(np.frombuffer(message.payload, np.uint8), cv2.IMREAD_COLOR)
                asked, outlines = False, list(detect(picture))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
