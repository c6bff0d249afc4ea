"""Finds cubes by their colour in the camera's picture, and puts each on its own spot.

kinself sim --arm so101 &
kinself run --tip 7 --base 0 --preset so101 &
kinself learn
python examples/sort_cubes.py [BROKER]
"""

import asyncio
import sys

import cv2
import numpy as np

from kinself.client import Client, Refusal

CUBES = {  # hue in degrees, edge in metres, and where it belongs: a spot within your arm's reach
    "red": (0, 0.030, [0.11, 0.04, 0]),
    "blue": (225, 0.025, [0.15, -0.02, 0]),
}


def find(jpeg: bytes, hue: float) -> tuple[float, float] | None:
    """The middle of the largest patch of a colour, as a pixel."""
    picture = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)
    hues, saturation, value = cv2.split(cv2.cvtColor(picture, cv2.COLOR_BGR2HSV))
    off = np.abs((2.0 * hues - hue + 180) % 360 - 180)  # OpenCV counts hue in steps of 2°
    mask = (off < 20) & (saturation > 120) & (value > 60)
    patches, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    patches = [patch for patch in patches if cv2.contourArea(patch) > 50]
    if not patches:
        return None
    moments = cv2.moments(cv2.convexHull(max(patches, key=cv2.contourArea)))
    return moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]


async def move(arm: Client, pixel: tuple[float, float], edge: float, spot: list[float]) -> None:
    # From any side, the middle of a cube's outline shows its centre, half way up.
    x, y, _ = await arm.locate(pixel, height=edge / 2)
    await arm.pick([x, y, edge])
    try:
        await arm.place(spot)
    except Refusal as refusal:
        if refusal.reason in ("unreachable", "no_path"):  # it still holds the cube
            await arm.place([x, y, 0])
        raise


async def main(broker: str = "mqtt://127.0.0.1:1883") -> None:
    async with Client(broker) as arm:
        for colour, (hue, edge, spot) in CUBES.items():
            try:
                await arm.go("home")  # out of the camera's way
                if pixel := find(await arm.snapshot(), hue):
                    await move(arm, pixel, edge, spot)
            except Refusal as refusal:
                print(f"{colour}: not sorted. {refusal.message}")
                if refusal.reason not in ("unreachable", "no_path", "missed"):
                    return  # such as a stop
            else:
                print(f"{colour}: {'sorted' if pixel else 'not seen'}")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
