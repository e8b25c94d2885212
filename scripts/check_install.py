"""Install a wheel, an sdist or a git URL in a fresh environment, and run the README's example."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

if __name__ == "__main__":
    source = sys.argv[1] if "://" in sys.argv[1] else str(Path(sys.argv[1]).resolve())
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        subprocess.run([python, "-m", "pip", "install", "-q", source], check=True)
        subprocess.run([python, "-c", example], check=True, cwd=folder)
