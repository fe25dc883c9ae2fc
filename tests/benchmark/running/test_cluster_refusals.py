"""Refusals, against a stand-in for Ray that starts nothing."""

import os
import runpy
import sys
from importlib.util import find_spec
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from subst_env import InputError

SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


@pytest.fixture
def ray(monkeypatch):
    private = SimpleNamespace(
        ray_constants=SimpleNamespace(ENABLE_RAY_CLUSTER=True),
        node=SimpleNamespace(Node=SimpleNamespace(start_api_server=Mock())),
    )
    ray = SimpleNamespace(
        __version__="9.0", _private=private, is_initialized=bool, init=Mock(), shutdown=Mock()
    )
    for name in [name for name in sys.modules if name.startswith("ray.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.delenv(SWITCH, raising=False)
    return ray


def cluster(address):
    source = find_spec("subst_env.benchmark.running.cluster").origin
    return runpy.run_path(source)["Cluster"](address, 1)


def test_a_private_ray_starts_with_both_guards(ray):
    def start(*_, **__):
        assert not ray._private.ray_constants.ENABLE_RAY_CLUSTER
        ray._private.node.Node.start_api_server()

    ray.init.side_effect = start
    cluster(None).close()
    ray.init.assert_called_once()
    ray._private.node.Node.start_api_server.assert_not_called()


@pytest.mark.parametrize(
    "name", ["ray_constants.ENABLE_RAY_CLUSTER", "node.Node.start_api_server", "node"]
)
def test_ray_is_not_started_if_a_private_name_is_gone(ray, monkeypatch, name):
    monkeypatch.delattr(f"ray._private.{name}")
    with pytest.raises(InputError, match=f"Ray 9.0 has no ray._private.{name}.*pip install"):
        cluster(None)
    ray.init.assert_not_called()
    assert SWITCH not in os.environ


@pytest.mark.parametrize("kind", [RuntimeError, ConnectionAbortedError])
def test_a_version_mismatch_is_a_plain_message(ray, kind):
    ray.init.side_effect = kind("Version mismatch: The cluster was started with:\n    Ray: 2.40.0")
    with pytest.raises(InputError, match=r"Install the same Ray and Python.* Ray: 2\.40\.0"):
        cluster("auto")
