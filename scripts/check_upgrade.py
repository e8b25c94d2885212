"""Upgrade an installed release to this checkout, over warm caches, and check what a user would see.

    python scripts/check_upgrade.py COMMIT

The release's wheel fits and saves a model, which fills numba's and PyTensor's caches. After
``pip install --upgrade``, the saved fit must predict as it did, and a new fit must agree with it.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

FIT = """
import numpy as np
import pymc_softplus as pms
bikes = pms.datasets.bike_rentals()[::8]
fit = pms.NegativeBinomialRegression("bikers ~ s(hour, k=8) + (1 | day)").fit(bikes, random_seed=1)
means = fit.predict().to_numpy()
print("fitted with", pms.__version__)
"""
KEEP = """
fit.save("old.nc")
np.save("old.npy", means)
"""
COMPARE = """
old = np.load("old.npy")
np.testing.assert_allclose(pms.load("old.nc").predict(), old, rtol=1e-9)
widths = old[:, 2] - old[:, 1]
assert np.all(np.abs(means[:, 0] - old[:, 0]) < 0.1 * widths), "the new fit differs from the old"
print("the saved fit is unchanged, and the new one agrees")
"""


def wheel_of(source: Path, folder: Path) -> Path:
    """Build a tree's wheel into an empty folder."""
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, source], check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


def main(commit: str) -> None:
    """Run the check in a temporary environment."""
    archive = subprocess.run(["git", "archive", commit], check=True, cwd=ROOT, capture_output=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "old", filter="data")
        venv.create(folder / "venv", with_pip=True)
        python = folder / "venv" / "bin" / "python"
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder / 'cache'}"}
        steps = [
            (wheel_of(folder / "old", folder / "old_wheel"), FIT + KEEP),
            (wheel_of(ROOT, folder / "new_wheel"), FIT + COMPARE),
        ]
        for wheel, program in steps:
            subprocess.run([python, "-m", "pip", "install", "-q", "--upgrade", wheel], check=True)
            subprocess.run([python, "-I", "-c", program], check=True, cwd=folder, env=environment)


if __name__ == "__main__":
    main(sys.argv[1])
