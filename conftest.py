import gc
import os
import shutil
import subprocess
import sys
import tempfile

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
hypothesis.settings.load_profile("seeded")

# Tracing makes many objects that stay alive, so frequent collection wastes time.
gc.set_threshold(100_000)

# Compiling takes most of the tests' time, so they trade the speed of the compiled code for it.
QUICK_COMPILING = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true --xla_llvm_enable_alias_scope_metadata=false "
    "--xla_llvm_enable_noalias_metadata=false --xla_llvm_enable_invariant_load_metadata=false"
)


def xla_accepts(flags):
    """XLA aborts on a flag that it has dropped, so try them in another process."""
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(2)"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode == 0


def pytest_configure(config):
    # Workers, commands and notebooks share one compilation cache: a fresh one, unless JAX was given one.
    if not hasattr(config, "workerinput"):
        scratch = tempfile.mkdtemp(prefix="levylibor-tests-")
        config.add_cleanup(lambda: shutil.rmtree(scratch, ignore_errors=True))
        os.environ["LEVYLIBOR_CACHE_DIR"] = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", scratch)
        os.environ.update(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0", OPENBLAS_NUM_THREADS="1")
        os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
        if "XLA_FLAGS" not in os.environ and xla_accepts(QUICK_COMPILING):
            os.environ["XLA_FLAGS"] = QUICK_COMPILING
    jax.config.update("jax_compilation_cache_dir", os.environ["LEVYLIBOR_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True, scope="session")
def _optimise_the_loops_over_paths():
    """Unoptimised they take three times as long, which is more than their compiling saves."""
    from levylibor_jax.engines.exercise import lower, upper
    from levylibor_jax.engines.simulation import estimator

    for loop in (estimator._run_chunks, lower.chunk_sums, lower.chunk_gradient, upper._branch_sums):
        loop.effort = (("xla_backend_optimization_level", 1),)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    if jax.devices()[0].client.live_executables()[600:]:
        jax.clear_caches()
