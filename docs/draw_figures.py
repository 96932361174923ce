"""Redraw each picture that directly follows an example, by running its page's examples."""

import re
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.S | re.M)


def redraw(page: Path) -> None:
    namespace: dict[str, Any] = {}
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    while examples and not examples[-1][1]:
        examples.pop()
    for code, picture in examples:
        exec(code, namespace)
        if picture:
            plt.savefig(page.parent / picture, dpi=90, bbox_inches="tight")
        plt.close("all")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        redraw(Path(name))
