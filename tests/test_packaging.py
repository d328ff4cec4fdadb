"""The built wheel, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from helpers import ROOT


def test_the_wheel_has_one_package_and_solves_a_problem():
    for name in ("fexlit", "callbacks", "configs"):
        shutil.copytree(ROOT / name, Path("source", name))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    subprocess.run([sys.executable, "-m", "build", "-wn", "-o", "dist", "source"], check=True)
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert [path.name for path in Path("site").iterdir() if "dist-info" not in path.name] == [
        "fexlit"
    ]
    sources = [
        path for path in Path("source/fexlit").rglob("*.*") if "__pycache__" not in path.parts
    ]
    assert [path for path in sources if not Path("site", *path.parts[1:]).exists()] == []
    # Listed trees spare it from compiling the search once more.
    script = (
        "import fexlit, fexlit.callbacks as c, fexlit.configs as f\n"
        "assert all('site/fexlit' in m.__file__ for m in (fexlit, c, f))\n"
        "print(fexlit.solve('poisson', {'stages': {'trees': [1]}}).status)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"proved\n"
    assert len(list(Path("checkpoints").glob("*/report.html"))) == 1


def test_the_checkout_maps_its_sibling_packages_without_any_installation():
    script = (
        "import importlib.util as u, fexlit.configs; print(u.find_spec('fexlit.callbacks').origin)"
    )
    found = subprocess.check_output([sys.executable, "-S", "-c", script], cwd=ROOT, text=True)
    assert Path(found.strip()) == ROOT / "callbacks/__init__.py"
