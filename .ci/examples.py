"""Run notebooks, and the ``python`` blocks of Markdown pages, each in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> bool:
    """Run one page as one program, and tell whether it worked."""
    start, environment = time.perf_counter(), dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        if page.suffix == ".ipynb":
            command = ["-m", "nbconvert", "--execute", "--inplace", shutil.copy(page, folder)]
        elif blocks := BLOCK.findall(page.read_text(encoding="utf-8")):
            command, environment["MPLBACKEND"] = ["-c", "\n".join(blocks)], "Agg"
        else:
            return True
        result = subprocess.run(
            [sys.executable, *command], cwd=folder, env=environment, capture_output=True, text=True
        )
    verdict = f"failed\n{result.stderr}" if result.returncode else "ran"
    print(f"{page} ({time.perf_counter() - start:.0f} s): {verdict}", flush=True)
    return result.returncode == 0


def pages_in(path: Path) -> list[Path]:
    """Return a page itself, or the pages of a folder."""
    return [path] if path.is_file() else sorted([*path.rglob("*.md"), *path.glob("*.ipynb")])


if __name__ == "__main__":
    pages = [page for path in sys.argv[1:] for page in pages_in(Path(path))]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(run_page, pages))))
