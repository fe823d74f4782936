import jax
import pytest

from evojit._jax import compiler, precision


@pytest.fixture
def no_cpu_backend(monkeypatch):
    """As under JAX_PLATFORMS=cuda: the default devices are there, but asking for the CPU's is an error."""
    devices = jax.devices()

    def listed(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return devices

    def forget_devices():
        precision.host_device.cache_clear()
        compiler._probe.cache_clear()

    monkeypatch.setattr(jax, "devices", listed)
    monkeypatch.setattr(jax, "local_devices", lambda process_index=None, backend=None: listed(backend))
    forget_devices()
    yield
    forget_devices()
