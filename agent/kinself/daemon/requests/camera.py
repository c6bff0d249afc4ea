"""Requests about the cameras and their pixels."""

from __future__ import annotations

from kinself.daemon.locator import Locator
from kinself.daemon.observations import ObservationBuffer
from kinself.protocol.camera import CameraList, Locate, Located
from kinself.protocol.envelope import Request
from kinself.settings import Settings


async def locate(request: Locate, cameras: ObservationBuffer) -> Located:
    await cameras.refresh(None, request.camera)
    point = cameras.locator.locate(request.pixel, request.height, request.camera)
    return Located(position=point.tolist())


async def list_all(_request: Request, locator: Locator, settings: Settings) -> CameraList:
    await locator.update()
    return CameraList(cameras=locator.known_cameras(), tip=settings.tip, base=settings.base)
