"""The pictures of the README and the walkthroughs: `python -m benchmarks.pictures`.

It follows each walkthrough as a reader would, and copies what that draws into docs/. The picture of
the report needs `chromium` on the path.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from benchmarks.common import ROOT, tiemb

DOCS = ROOT / "docs"
WALKTHROUGHS = ("microscopy.md", "radar-and-sky.md", "research.md")


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the code of each block to run. Only a walkthrough's commands are run."""
    text = page.read_text(encoding="utf-8")
    kinds = "python|sh" if page.name in WALKTHROUGHS else "python"
    found = re.finditer(rf"^ *```({kinds}) *\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL)
    # With these blank lines, a traceback gives the place in the page.
    return [(b[1], "\n" * text.count("\n", 0, b.start(2)) + textwrap.dedent(b[2])) for b in found]


def follow(page: Path, folder: Path) -> None:
    """Run a page's blocks in order, beside the example files."""
    shutil.copytree(DOCS / "examples", folder, dirs_exist_ok=True)
    shutil.copy(ROOT / "benchmarks" / "stone_soup.py", folder)
    programs = {"tiemb": [sys.executable, "-m", "tiemb_jax"], "python": [sys.executable]}
    namespace = {"__name__": "__main__"}
    sys.path.insert(0, str(folder))
    try:
        with contextlib.chdir(folder):
            for kind, code in blocks(page):
                if kind == "python":
                    exec(compile(code, page, "exec"), namespace)
                    continue
                for program, *words in filter(None, map(shlex.split, code.splitlines())):
                    subprocess.run([*programs[program], *words], check=True)
    finally:
        sys.path.remove(str(folder))


def photograph(report: Path) -> None:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 640})
        page.goto(report.as_uri())
        page.fill("#time", "50")
        page.wait_for_selector("#now:text-is('Frame 50')")
        page.screenshot(path=DOCS / "report.png")


def main() -> None:
    for name in sys.argv[1:] or ("README.md", *WALKTHROUGHS):
        with tempfile.TemporaryDirectory() as place:
            folder = Path(place)
            if name == "README.md":
                tiemb(2, "demo", "-o", folder)
                shutil.copy(folder / "tracks.png", DOCS / "demo.png")
                continue
            follow(DOCS / name, folder)
            for picture in folder.glob("*.png"):
                shutil.copy(picture, DOCS)
            if name == "microscopy.md":
                photograph(folder / "report.html")


if __name__ == "__main__":
    main()
