"""All that decides compiled code, apart from the program itself."""

import functools
import os
import platform
from pathlib import Path

import jax
import jaxlib
import numpy as np

from jaxlik._version import __version__
from jaxlik.core.jax_settings import setting
from jaxlik.core.tracing.fingerprints import digest
from jaxlik.errors import PACKAGE_FOLDER

_CODE_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
)
"""JAX's settings that can change the code of a function that has not changed."""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def code_settings() -> tuple[object, ...]:
    """The current values, which a `with` block can change for one thread."""
    return tuple(map(setting, _CODE_SETTINGS))


def current_device() -> jax.Device:
    """The device on which this thread's work runs."""
    chosen = setting("jax_default_device")
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


@functools.cache
def software() -> str:
    """A digest of jaxlik's own source, and of the versions that trace and compile it."""
    import importlib.metadata

    sources = [path.read_bytes() for path in sorted(Path(PACKAGE_FOLDER).rglob("*.py"))]
    versions = [each.__version__ for each in (jax, jaxlib, np)]
    versions += [importlib.metadata.version("optax"), __version__]
    return digest(np.frombuffer(b"".join(sources), np.uint8), versions, platform.python_version())


@functools.cache
def processor() -> str:
    """The processor's kind and features."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:  # With no list of features, code is trusted on this host alone.
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    telling = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")
    return "\n".join(line for line in first.splitlines() if line.startswith(telling))


def surroundings(device: jax.Device) -> str:
    """A digest of the software, the hardware and XLA's flags."""
    client = device.client
    hardware = (client.platform, client.platform_version, device.device_kind, device.id, cores())
    return digest(software(), processor(), hardware, os.environ.get("XLA_FLAGS"), code_settings())
