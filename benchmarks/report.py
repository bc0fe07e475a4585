"""The suite's results as Markdown tables and as plots."""

import importlib
from pathlib import Path
from typing import Any


def _number(value: float | None) -> str:
    if value is None:
        return ""
    if value >= 100 or value == 0:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value >= 0.01 else f"{value:.0e}"


def _table(rows: dict[str, dict[str, float]]) -> str:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [["", *columns], ["---", *["---:"] * len(columns)]]
    lines += [
        [name, *(_number(row.get(column)) for column in columns)] for name, row in rows.items()
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _ratios(sections: dict[str, Any]) -> dict[str, dict[str, float]]:
    speed, first, rows = "ns a sample", "first call, s", {}
    for job in ("job A", "job B"):
        if found := sections.get(job.lower().replace(" ", "-")):
            ours = found["jaxkin"]
            rows[job] = {
                "times faster than CasADi C": found["CasADi C"][speed] / ours[speed],
                "times faster than jet": found["jet"][speed] / ours[speed],
                "first call over CasADi's": ours[first] / found["CasADi C"][first],
                "first call over jet's": ours[first] / found["jet"][first],
                "another batch size over first call": ours["another batch size, s"] / ours[first],
            }
            if gradient := found.get("jaxkin, value and gradient"):
                rows[job]["gradient over value"] = gradient[speed] / ours[speed]
        one, two = (sections.get(name, {}).get(job) for name in ("one-core", "two-cores"))
        if one and two:
            rows.setdefault(job, {})["two cores over one"] = one[speed] / two[speed]
    return rows


def markdown(results: dict[str, Any], modules: dict[str, str]) -> str:
    """A section's module may write its tables itself."""
    parts = ["\n".join(f"- {key}: {value}" for key, value in results["setting"].items())]
    for name, rows in {"ratios": _ratios(results["sections"]), **results["sections"]}.items():
        if modules.get(name) in ("planning", "logs"):
            tables = importlib.import_module(f"benchmarks.{modules[name]}").report(rows)
            parts.append(f"## {name}\n\n{tables}")
        elif rows:
            parts.append(f"## {name}\n\n{_table(rows)}")
    return "\n\n".join(parts) + "\n"


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    names = ["job-a", "job-b", "joints", "order", "loops", "legs"]
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for name, axes in zip(names, figure.subplots(2, 3).flat, strict=True):
        rows = results["sections"].get(name, {})
        times = [row["ns a sample"] for row in rows.values()]
        if not rows:
            axes.set_axis_off()
        elif name.startswith("job"):
            axes.bar_label(axes.barh(list(rows), times, log=True), map(_number, times))
            axes.set(title=f"Job {name[-1].upper()}", xlabel="ns a sample")
        else:
            axes.loglog(list(map(int, rows)), times, "o-")
            axes.set(xlabel=name, ylabel="ns a sample")
    figure.savefig(path, dpi=100)
