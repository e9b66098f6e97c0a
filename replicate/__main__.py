"""`python -m replicate [--quick] [table ...]` prints the papers' tables beside ours.

Finished tables and the checkpoints of unfinished ones are kept in .replicate/. Delete it to start
afresh.
"""

import argparse
import time
from pathlib import Path

import jax

from replicate import davis_song, fries_zakoian, gourieroux_jasiak
from replicate.run import Run

TABLES = gourieroux_jasiak.TABLES | davis_song.TABLES | fries_zakoian.TABLES


def main() -> None:
    parser = argparse.ArgumentParser("python -m replicate", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the replications")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    run = Run(Path(".replicate", "quick" if options.quick else "full"), options.quick)
    run.folder.mkdir(parents=True, exist_ok=True)
    for name in options.tables or TABLES:
        if not (done := run.folder / f"{name}.md").exists():
            began, (header, *rows) = time.perf_counter(), TABLES[name](run)
            lines = [
                f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)
            ]
            text = "\n".join([*lines, "", f"Took {time.perf_counter() - began:.0f} s."])
            done.with_suffix(".partial").write_text(text, encoding="utf-8")
            done.with_suffix(".partial").replace(done)
        print(
            f"### {TABLES[name].__doc__}",
            done.read_text(encoding="utf-8"),
            sep="\n\n",
            end="\n\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
