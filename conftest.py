import gc
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest
import QuantLib as ql

from levylibor_jax.runtime.cache_folder import prune
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.memory_maps import share_in_use
from levylibor_jax.runtime.programs import free_compiled_code

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
hypothesis.settings.load_profile("seeded")

# Tracing makes many objects that stay alive, so frequent collection wastes time.
gc.set_threshold(100_000)

# Compiling takes most of the tests' time, so they trade the speed of the compiled code for it. XLA aborts on a flag
# that it does not know, and reads its flags but once, so another process finds those that it does know.
QUICK_COMPILING = """
from levylibor_jax.runtime.compiler_options import ROUGH, options_for
no_metadata = (("xla_llvm_enable_alias_scope_metadata", False), ("xla_llvm_enable_noalias_metadata", False))
print(*(f"--{name}={value}".lower() for name, value in (options_for(ROUGH + no_metadata) or {}).items()))
"""


def pytest_report_header():
    return f"JAX {jax.__version__}"


def compiled_code_folder(config):
    """It lasts from run to run, until `pytest --cache-clear`. JAX finds an entry by the program's whole text."""
    if hasattr(config, "cache"):
        folder = config.cache.mkdir("compiled")
        folder.chmod(0o700)
        prune(folder)
        return str(folder)
    folder = tempfile.mkdtemp(prefix="levylibor-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    return folder


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    # Workers, commands and notebooks share one cache, and inherit these settings.
    if not hasattr(config, "workerinput"):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            os.environ["JAX_COMPILATION_CACHE_DIR"] = compiled_code_folder(config)
        os.environ["LEVYLIBOR_CACHE_DIR"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
        os.environ.update(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0", OPENBLAS_NUM_THREADS="1")
        os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
        if "XLA_FLAGS" not in os.environ:
            flags = subprocess.check_output([sys.executable, "-c", QUICK_COMPILING], text=True)
            os.environ["XLA_FLAGS"] = flags.strip()
    jax.config.update("jax_compilation_cache_dir", os.environ["LEVYLIBOR_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_collection_finish():
    gc.freeze()  # what is imported stays, so no collection need look at it


@pytest.fixture(autouse=True, scope="session")
def _optimise_the_loops_alone():
    runpy.run_path(str(Path(__file__).parent / "tests" / "efforts.py"))["optimise_the_loops_alone"]()


@pytest.fixture
def _brief_fit(monkeypatch):
    """For a fit of a few steps in shapes of its own, which optimising would only delay."""
    from levylibor_jax.calibration import objective

    for each in (objective.evaluate, objective.jacobian):
        monkeypatch.setattr(each, "effort", ROUGH)


@pytest.fixture(autouse=True)
def _reset_quantlib():
    """Its date and its fixings are global, and would reach whichever test came next."""
    with ql.SavedSettings():
        yield
    ql.IndexManager.instance().clearHistories()


@pytest.fixture(autouse=True)
def _free_compiled_code():
    """Sooner than the library would, which might be in a test that counts what is compiled."""
    yield
    if share_in_use() > 0.45:
        free_compiled_code()
