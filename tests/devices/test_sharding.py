import concurrent.futures
import pathlib
import socket

import pytest
from samples import python

SCRIPT = pathlib.Path(__file__).with_name("sharded.py")
pytestmark = pytest.mark.slow


def test_four_devices():
    assert "agreed" in python(SCRIPT, JAX_NUM_CPU_DEVICES="4")


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def process(rank):
        return python(SCRIPT, port, rank, JAX_NUM_CPU_DEVICES="2", no_proxy="127.0.0.1")

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert all("agreed" in output for output in pool.map(process, range(2)))
