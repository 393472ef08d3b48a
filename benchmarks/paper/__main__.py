"""Redraw the paper's experiments under both rules."""

from __future__ import annotations

from matplotlib.figure import Figure

from benchmarks.common import parser, print_table, save
from benchmarks.paper import features, rate, stopping

EXPERIMENTS = {
    "stopping": (stopping.run, 6.5),
    "rows": (features.against_rows, 6.5),
    "features": (features.against_count, 3.5),
    "rate": (rate.run, 3.5),
}


def main():
    options = parser(__doc__, tables=False)
    options.add_argument("--only", choices=EXPERIMENTS, nargs="+", default=list(EXPERIMENTS))
    arguments = options.parse_args()
    for name in arguments.only:
        experiment, height = EXPERIMENTS[name]
        figure = Figure(figsize=(11, height), layout="constrained")
        rows = experiment(figure, arguments.quick)
        print_table(rows)
        save(arguments.out, f"paper_{name}", {"results": rows})
        for panel in figure.axes[:3]:
            panel.legend(fontsize="small")
        figure.savefig(arguments.out / f"paper_{name}.png", dpi=90)


if __name__ == "__main__":
    main()
