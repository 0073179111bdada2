"""Uses a structure through redis-py. The arguments are the ports of two connectors, and the password."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.exceptions import (
    AuthenticationError,
    LockNotOwnedError,
    ResponseError,
    WatchError,
)

*ports, password = sys.argv[1:]
one, other = (
    redis.Redis("127.0.0.1", int(port), password=password, client_name="tests")
    for port in ports
)


def raises(error, action):
    try:
        action()
    except error:
        return True
    return False


def connection():
    assert raises(AuthenticationError, redis.Redis("127.0.0.1", int(ports[0])).ping)
    assert one.ping()
    assert one.client_info()["name"] == "tests"
    assert one.client_id() in [int(client["id"]) for client in one.client_list()]
    assert one.info()["redis_version"].startswith("7.")
    assert one.config_get("data*") == {"databases": "1"}
    assert one.command()["mset"]["step_count"] == 2
    assert raises(ResponseError, lambda: one.execute_command("NO.SUCH"))


def data():
    binary = bytes(range(256))
    assert one.set(binary, binary, ex=100) and other.get(binary) == binary
    assert one.rpush("jobs", "a", "b") == 2
    assert other.blpop("jobs") == (b"jobs", b"a")
    assert one.zadd("due", {"late": 2.5, "soon": 1}) == 2
    assert other.bzpopmin("due") == (b"due", b"soon", 1.0)
    assert set(one.scan_iter()) == {binary, b"jobs", b"due"}


def pipelines():
    # All is sent before anything is read, and neither direction fits into a socket's buffers.
    value = b"v" * 100_000
    with one.pipeline(transaction=False) as pipe:
        for _ in range(150):
            pipe.set("large", value).get("large")
        assert pipe.execute() == [True, value] * 150
    with one.pipeline() as pipe:
        pipe.watch("watched")
        other.set("watched", 1)
        pipe.multi()
        pipe.set("watched", 2)
        assert raises(WatchError, pipe.execute)
    assert one.pipeline().incr("watched").get("watched").execute() == [2, b"2"]


def lock():
    held = one.lock("lock", timeout=100)
    assert held.acquire() and held.owned()
    assert not other.lock("lock").acquire(blocking=False)
    assert held.extend(100) and other.pttl("lock") > 100_000
    assert held.reacquire() and other.pttl("lock") <= 100_000
    held.release()
    brief = one.lock("lock", timeout=0.05)
    assert brief.acquire()
    with other.lock("lock", timeout=100, sleep=0.01):
        assert raises(LockNotOwnedError, brief.release)


def contention():
    def add(client):
        for _ in range(20):
            with client.lock("guard", timeout=100, sleep=0.002):
                client.set("guarded", int(client.get("guarded") or 0) + 1)
            client.transaction(add_optimistically, "optimistic")

    def add_optimistically(pipe):
        value = int(pipe.get("optimistic") or 0)
        pipe.multi()
        pipe.set("optimistic", value + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, [one, other] * 2))
    assert one.mget("guarded", "optimistic") == [b"80", b"80"]


for part in connection, data, pipelines, lock, contention:
    part()
print("done")
