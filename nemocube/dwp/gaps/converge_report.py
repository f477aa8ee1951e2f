"""The text of `convergence_report`: how many models each loop of `converge` gained, and what broke."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...errors import warn
from ...schema import Status
from .solver_run import Attempt

METHODS = ("relaxation", "direct")  # the fills that the atmosphere code is started from
# The paper's order of preference among a node's results.
RANKS = [(kind, method) for kind in (Status.CONVERGED, Status.PARTIALLY_CONVERGED) for method in METHODS]


def table_of_counts(before: Any, after: Any, gains: Sequence[Counter[Any]]) -> str:
    """The paper's table of counts before and after, then each loop's gain by order of preference."""
    total = before.size
    lines = [f"{'':<20}{'before':>9}{'after':>9}{'change':>8}{'% before':>10}{'% after':>9}"]
    counts = [[int((flags == kind).sum()) for flags in (before, after)] for kind, _ in RANKS[::2]]
    counts += [[total - sum(column) for column in zip(*counts, strict=True)], [total, total]]
    for label, (old, new) in zip(
        ("fully converged", "partially converged", "missing or filled", "sum"), counts, strict=True
    ):
        lines.append(
            f"{label:<20}{old:>9,}{new:>9,}{new - old:>+8,}{100 * old / total:>10.2f}"
            f"{100 * new / total:>9.2f}"
        )
    lines += [
        "",
        f"{'loop':<6}"
        + "".join(f"{f'{kind}, {method}':>21}" for kind in ("full", "partial") for method in METHODS),
    ]
    lines += [f"{i + 1:<6}" + "".join(f"{gain[rank]:>21,}" for rank in RANKS) for i, gain in enumerate(gains)]
    return "\n".join(lines)


def with_remarks(report: str, tried: dict[str, Attempt]) -> str:
    """The report, followed by the runs that broke or did not fit the grid. Warns of what was lost."""

    def lines(kind: str) -> list[str]:
        texts = {key: getattr(result, kind) for key, result in tried.items()}
        return [f"{key.rpartition('_')[0]}: {text}" for key, text in texts.items() if text]

    faults, unused = lines("fault"), lines("unused")
    for found, what in ((faults, "broke"), (unused, "gave a variable that does not fit the grid")):
        if found:
            warn(
                f"The solver {what} in {len(found)} of {len(tried)} runs; "
                f"convergence_report lists them. The first: {found[0]}"
            )
    for heading, found in (
        ("Runs that broke", faults),
        ("Models that were changed", lines("remark") + unused),
    ):
        if found:
            report += f"\n\n{heading}:\n" + "\n".join(found)
    return report
