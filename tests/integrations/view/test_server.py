"""Only the page itself gets through to the server."""

import asyncio
import http.client

import pytest

from kinself.integrations.view.server import listen

UPGRADE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
    "Sec-WebSocket-Version": "13",
}


@pytest.fixture
async def server():
    async with await listen(0, lambda connection: connection.wait_closed()) as server:
        yield server


def address(server):
    [socket] = server.sockets
    return socket.getsockname()


async def get(server, path="/", **headers):
    def ask():
        connection = http.client.HTTPConnection(*address(server), timeout=60)
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        response.read()
        connection.close()
        return response

    return await asyncio.to_thread(ask)


@pytest.mark.parametrize(
    ("host", "origin", "status"),
    [
        ("127.0.0.1:8080", "http://127.0.0.1:8080", 101),
        ("localhost:9000", "http://localhost:9000", 101),
        ("127.0.0.1:8080", "https://other.example", 403),
        ("127.0.0.1:8080", "http://127.0.0.1:3000", 403),
        ("127.0.0.1:8080", "null", 403),
        ("127.0.0.1:8080", None, 403),
        ("other.example:8080", "http://other.example:8080", 403),
        ("localhost.other.example", "http://localhost.other.example", 403),
    ],
)
async def test_the_websocket_is_for_the_page_alone(server, host, origin, status):
    headers = UPGRADE | {"Host": host} | ({"Origin": origin} if origin else {})
    assert (await get(server, **headers)).status == status


async def test_the_page_cannot_be_framed_or_renamed_and_no_other_file_is_served(server):
    page = await get(server)
    assert page.status == 200
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert (await get(server, Host="other.example")).status == 403
    assert (await get(server, "/../app.py")).status == 403


async def test_it_is_on_loopback_and_takes_a_later_port_if_its_own_is_in_use(server):
    host, port = address(server)
    async with await listen(port, lambda connection: connection.wait_closed()) as second:
        assert host == "127.0.0.1" and address(second)[1] > port
