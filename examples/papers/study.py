"""What the paper scripts share: options, replication, and where tables and figures go.

A script runs in seconds by default. With ``--full`` it runs at the size that the docs report, and
``--output docs/results`` puts its table and figure there.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import thetastream as ts

# The options that make IOEM, OnlineEM and BatchEM the algorithms of Henderson and Lunter.
PLAIN_EM = {"debias": False, "check_bias": False}


class Study:
    """One script's run. Tables and figures are gathered into the page ``<name>.md``."""

    def __init__(self, name: str, title: str) -> None:
        parser = argparse.ArgumentParser(description=title)
        parser.add_argument("--full", action="store_true", help="run at the size in the docs")
        parser.add_argument("--output", type=Path, default=Path("output"), help="a folder")
        parser.add_argument("--jobs", type=int, default=-1, help="processes; -1 is all cores")
        options = parser.parse_args()
        self.name, self.full, self.jobs = name, options.full, options.jobs
        self.folder = options.output
        self.folder.mkdir(parents=True, exist_ok=True)
        command = f"python examples/papers/{name}.py{' --full' * self.full}"
        self.parts: list[str] = []
        self.text(f"# {title}\n\nWritten by `{command}`.")

    def size(self, *, quick: int, full: int) -> int:
        """Return the size for this mode."""
        return full if self.full else quick

    def replicate(self, function, runs, *, truth=None, seed: int = 0):
        """Run ``ts.replicate``, and stop if a run fails: a table must not hide one."""
        study = ts.replicate(function, runs, truth=truth, seed=seed, n_jobs=self.jobs)
        if study.failures:
            raise RuntimeError(next(iter(study.tracebacks.values())))
        return study

    def text(self, markdown: str) -> None:
        """Print a paragraph and add it to the page."""
        print(markdown, end="\n\n", flush=True)
        self.parts.append(markdown)
        (self.folder / f"{self.name}.md").write_text("\n\n".join(self.parts) + "\n", "utf-8")

    def table(self, header: list[str], rows: list[list]) -> None:
        """Add a table; floats get three significant digits."""
        cells = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        lines = [header, ["---"] * len(header), *cells]
        self.text("\n".join(f"| {' | '.join(line)} |" for line in lines))

    def figure(self, figure: plt.Figure, caption: str, suffix: str = "") -> None:
        """Save a figure beside the page and show it there."""
        file = f"{self.name}{'_' * bool(suffix)}{suffix}.png"
        figure.savefig(self.folder / file, dpi=90, bbox_inches="tight")
        plt.close(figure)
        self.text(f"![{caption}]({file})")
