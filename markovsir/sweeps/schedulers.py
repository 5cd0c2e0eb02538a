"""Reaching a Dask scheduler by its address."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from typing import Any

from markovsir.errors import InvalidModel


@contextmanager
def connected(address: str, seconds: float = 10) -> Iterator[Executor]:
    """The executor of the Dask scheduler at this address. If that goes away, the error is a ConnectionError."""
    try:
        from distributed import Client
    except ImportError:
        raise InvalidModel(
            'A scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    import asyncio

    example = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
    if not (address := address.strip()):  # Dask would start a cluster of its own.
        raise InvalidModel(f"The scheduler's address is empty. {example}")
    try:
        # A client would wait for ever on a port that is open and silent, such as the dashboard's.
        if (kind := asyncio.run(asyncio.wait_for(_kind_at(address), seconds))) != "Scheduler":
            raise ValueError(f"it is that of a {kind}")
        client: Any = Client(address, timeout=seconds, set_as_default=False)  # type: ignore[no-untyped-call]
    except OSError:
        raise InvalidModel(
            f"No Dask scheduler answered at {address!r} in {seconds:g} seconds. {example}"
        ) from None
    except Exception as error:
        raise InvalidModel(
            f"{address!r} is not the address of a Dask scheduler ({error}). {example}"
        ) from None
    try:
        yield client.get_executor()
    except BrokenExecutor as error:
        raise ConnectionError(f"The Dask scheduler at {address!r} went away. {error}") from None
    finally:
        client.close()


async def _kind_at(address: str) -> str:
    import distributed

    dask: Any = distributed  # Most of the package has no type annotations.
    async with dask.rpc(address, connection_args=dask.Security().get_connection_args("client")) as server:
        return str((await server.identity())["type"])
