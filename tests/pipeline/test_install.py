import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ("cli", "dashboard", "estimators", "flows", "storage", "tasks")


def test_the_wheel_holds_every_module_and_runs_outside_the_checkout(tmp_path, processes):
    source = tmp_path / "source"
    for package in PACKAGES:
        shutil.copytree(
            ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    modules = {f"doaflow/{path.relative_to(source)}" for path in source.rglob("*.py")}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.endswith(".py")} == modules
        wheel.extractall(tmp_path / "site")
    script = "import doaflow.cli.main as cli; print(cli.__file__); cli.main(['methods'])"
    environment = {"PYTHONPATH": str(tmp_path / "site")}
    process = processes.start("-c", script, program=[sys.executable], environment=environment)
    output = processes.finish(process)
    assert output.startswith(str(tmp_path / "site"))
    assert "gls" in output
