import os
import subprocess
import sys

SCRIPT = """
import jax, numpy as np, jaxmig as jm
jax.config.update("jax_enable_x64", True)
assert len(jax.devices()) == 4
ages = np.arange(0, 90, 3)
truth = 18 + np.arange(499) / 100
rates = np.asarray(jm.RogersCastro(0.02, 0.1, 0.06, 0.1, truth, 0.4, 0.003)(ages))
fit = jm.fit_schedule(ages, 1e5 * rates, 1e5, devices="all")
np.testing.assert_allclose(fit.schedule.mu2, truth, rtol=1e-8)
"""


def test_a_large_batch_on_several_cpu_devices_finishes():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    environment = {**os.environ, "XLA_FLAGS": flags}
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True, timeout=600)
