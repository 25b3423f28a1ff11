"""Draw the README's picture again, by running the README's code beside this file."""

import re
from contextlib import chdir
from pathlib import Path

if __name__ == "__main__":
    docs = Path(__file__).resolve().parent
    readme = (docs.parent / "README.md").read_text(encoding="utf-8")
    with chdir(docs):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)))
