"""Install a wheel, an sdist or a git URL in a fresh environment, and run the README's example."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

INSTALLED = """
import sys
from pathlib import Path
package = Path(pms.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), f"{package} is not the installed package"
assert (package / "datasets" / "NOTICE").is_file(), "the notice of the bundled tables is missing"
"""

if __name__ == "__main__":
    source = sys.argv[1] if "://" in sys.argv[1] else str(Path(sys.argv[1]).resolve())
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        subprocess.run([python, "-m", "pip", "install", "-q", source], check=True)
        # Isolated mode, since the checkout's own package stands beside this script's folder.
        subprocess.run([python, "-I", "-c", example + INSTALLED], check=True, cwd=folder)
