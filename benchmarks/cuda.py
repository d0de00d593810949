"""Compiles each job for an A100 without having one, and reports its memory and kernels.

Run it through `.ci/cuda`. Nothing is executed, so it measures no time.
"""

import argparse
import re
import sys

import jax
import numpy as np
from jax.experimental import topologies

from jaxmig.tables._devices._jobs import JOBS, made_up_world

MOST_BYTES = 16e9
# NVIDIA's published figures for the A100 with 40 GB, as XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 40000000000  memory_bandwidth: 1555000000000
}
"""
LAUNCH = re.compile(r" (fusion|custom-call|sort|copy|cholesky|triangular-solve)\(")
CALLED = re.compile(r"(?:body|condition|to_apply|true_computation|false_computation)=%([\w.-]+)")


def kernels(text):
    """The kernels in a compiled program, and those in one step of each innermost loop."""
    blocks = re.findall(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    lines = {name: body.splitlines() for _, name, body in blocks}
    inner = []

    def walk(name):
        count, loops = 0, False
        for line in lines[name]:
            if LAUNCH.search(line):
                count += 1
            elif re.search(r" (while|call|conditional)\(", line):
                branches = re.search(r"branch_computations=\{(.*?)\}", line)
                names = re.findall(r"%([\w.-]+)", branches[1]) if branches else CALLED.findall(line)
                parts = [walk(called) for called in names]
                own, nested = sum(part[0] for part in parts), any(part[1] for part in parts)
                if " while(" in line and not nested:
                    inner.append(own)
                count, loops = count + own, loops or nested or " while(" in line
        return count, loops

    return walk(next(name for entry, name, _ in blocks if entry))[0], sorted(inner, reverse=True)


def report(function, shapes):
    compiled = jax.jit(function).lower(shapes).compile()
    memory, text = compiled.memory_analysis(), compiled.as_text()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    total, inner = kernels(text)
    faults = ["OVER 16 GB"] * (size > MOST_BYTES) + ["HOST CALLBACK"] * ("python_gpu" in text)
    loops = " ".join(map(str, inner[:8])) + " ..." * (len(inner) > 8)
    return f"{size / 1e6:>9,.0f} {total:>8}  {loops or '-'} {' '.join(faults)}", not faults


def main():
    parser = argparse.ArgumentParser(prog=".ci/cuda", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"Default: all of {', '.join(JOBS)}.")
    parser.add_argument("--precision", choices=["float64", "float32"], help="Default: both.")
    parser.add_argument("--part", choices=["value", "gradient"], help="Default: both.")
    asked = parser.parse_args()
    if unknown := set(asked.jobs) - set(JOBS):
        parser.error(f"no job {', '.join(sorted(unknown))}; choose from {', '.join(JOBS)}")
    jax.config.update("jax_enable_x64", True)
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=A100)
    on_gpu, world = jax.sharding.SingleDeviceSharding(topology.devices[0]), made_up_world()
    print(f"{'job':<12}{'type':<9}{'part':<9}{'MB':>9} {'kernels':>8}  in each inner loop")
    failed = False
    for name in asked.jobs or JOBS:
        job = JOBS[name]
        parts = {"value": job.run} | ({"gradient": job.with_gradient} if job.varied else {})
        for precision in [asked.precision] if asked.precision else ["float64", "float32"]:
            shapes = {
                key: jax.ShapeDtypeStruct(array.shape, np.dtype(precision), sharding=on_gpu)
                for key, array in world.items()
            }
            for part in (part for part in parts if asked.part in (None, part)):
                try:
                    with jax.enable_x64(precision == "float64"):
                        line, fine = report(parts[part], shapes)
                except Exception as error:  # go on, to see all that fails
                    line, fine = f"FAILED: {type(error).__name__}: {error}"[:500], False
                print(f"{name:<12}{precision:<9}{part:<9}{line}", flush=True)
                failed |= not fine
    sys.exit(failed)


if __name__ == "__main__":
    main()
