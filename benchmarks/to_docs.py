"""Put the tables that benchmarks have printed into the docs, each in place of the one with the same header.

python benchmarks/to_docs.py [--quick] OUTPUT...

The sentences about a table, and the version that it was measured on, are left for you to update.
With --quick, nothing is changed. It fails if a table has no place.
"""

import re
import sys
from pathlib import Path

from harness import QUICK, ROOT

PAGES = ROOT / "docs" / "results.md", ROOT / "benchmarks" / "README.md"
TABLE = re.compile(r"^(\|.*\|)\n(?:\|.*\|\n)+", re.MULTILINE)


def main(outputs: list[Path]) -> None:
    pages = {page: page.read_text() for page in PAGES}
    faults = []
    for new in TABLE.finditer("".join(output.read_text() for output in outputs)):
        header = new[1]
        tables = ((page, old) for page, text in pages.items() for old in TABLE.finditer(text))
        homes = [(page, old[0]) for page, old in tables if old[1] == header]
        if len(homes) != 1:
            faults.append(f"The docs have {len(homes)} tables, and not one, under {header}")
            continue
        page, old = homes[0]
        pages[page] = pages[page].replace(old, new[0])
        if not QUICK:
            page.write_text(pages[page])
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:] if name != "--quick"])
