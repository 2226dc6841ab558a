"""Run the ``python`` blocks of Markdown pages, each page as one program in an empty folder."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> bool:
    """Run one page's examples, and tell whether they all worked."""
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    if not blocks:
        return True
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "\n".join(blocks)]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    verdict = f"failed\n{result.stderr}" if result.returncode else "ran"
    print(f"{page} ({time.perf_counter() - start:.0f} s): {verdict}", flush=True)
    return result.returncode == 0


if __name__ == "__main__":
    paths = map(Path, sys.argv[1:])
    pages = [page for path in paths for page in sorted(path.rglob("*.md")) or [path]]
    outcomes = [run_page(page) for page in pages]
    sys.exit(not all(outcomes))
