import os
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.whole
def test_installed_from_a_wheel_the_demo_is_one_command(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("levylibor*")], check=True)
    # The other tests' demo has then compiled the same programs.
    (site / "sitecustomize.py").write_text((ROOT / "tests" / "efforts.py").read_text() + "optimise_the_loops_alone()")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    where = [sys.executable, "-c", "import levylibor_jax; print(levylibor_jax.__file__)"]
    assert subprocess.check_output(where, **options).startswith(str(site))
    assert "RMSE" in subprocess.check_output([site / "bin" / "levylibor", "demo"], **options)
    assert {"model.json", "model.png", "fit.html", "risk.html"} < set(os.listdir(tmp_path / "levylibor-demo"))
