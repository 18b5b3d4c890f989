"""A study's results for a terminal."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from evcs_torch._output import printable
from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._answer import answer, question, what_would_settle_it
from evcs_torch.study._report._cautions import cautions
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._pool import Pool
from evcs_torch.study._report._words import legend

_WIDTH = 100
_LONGEST_TITLE = 30
_BASELINE_LEGEND = (
    "immediate charges on arrival, and optimal has perfect foresight. The report explains the rest."
)


def summary_text(study: Study, findings: Findings) -> str:
    """The answer, the matrix in place of the report's figure, and any cautions."""
    lines = [printable(question(findings))]
    lines += [_wrapped(each) for each in answer(findings)]
    counts = sorted({len(site.test_dates) for site in study.sites.values()})
    kind = "generated " if any(site.generated for site in study.sites.values()) else ""
    days = f"{' or '.join(f'{count:,}' for count in counts)} {kind}test days"
    lines += [
        "",
        f"Share of the attainable saving captured on {days}, mean of seeds",
        _table(findings),
    ]
    lines += [
        "  Each row is one case. A share of 0 is charging on arrival, and 1 is perfect foresight."
    ]
    if any(" ± " in line for line in lines):
        lines += ["  The figure after ± gives the 95% interval of the difference."]
    lines += [
        _wrapped(f"{name}: a learner that {does}.") for name, does in legend(findings).items()
    ]
    lines += ["", "Baselines"]
    for site in study.sites:
        pools = findings.matrix.guests[site] + findings.matrix.baselines(site)
        shares = ", ".join(f"{pool.label} {_cell(pool)}" for pool in pools)
        lines.append(_wrapped(f"{site.label}: {shares}" if site.choices else shares))
    lines.append(_wrapped(_BASELINE_LEGEND))
    if notes := list(filter(None, [what_would_settle_it(findings.headline), *cautions(findings)])):
        lines += ["", "Keep in mind", *map(_wrapped, notes)]
    return "\n".join(lines)


def pools_text(pools: Sequence[Pool]) -> str:
    return pd.Series({printable(pool.label): _cell(pool) for pool in pools}).to_string()


def _table(findings: Findings) -> str:
    rows = findings.matrix.rows
    cells = {row: {column: _cell(pool) for column, pool in row.pools.items()} for row in rows}
    for row in rows:
        if constant := findings.matrix.without_learning(row):
            cells[row]["no learning"] = _cell(constant)
    for each in findings.headline:
        if each.captured:
            title = each.title if len(each.title) <= _LONGEST_TITLE else "difference"
            cells[each.row][title] = _gain(each.captured)
    table = pd.DataFrame(list(cells.values()), [printable(row.label) for row in rows]).fillna("")
    return table.rename(columns=lambda title: f" {printable(title)}").to_string()


def _cell(pool: Pool) -> str:
    if not pool.runs:
        return "failed"
    share, unmet = pool.captured, pool.unmet_share
    value = f"{share.mean:z.3f}" if share else f"net cost {pool.mean('net_cost'):,.2f}"
    percent = float(f"{100 * unmet:.2g}")
    remarks = [f"{percent:g}% unmet"] if pool.mean("unmet_kwh") >= 0.05 else []
    if pool.promise:
        remarks = [f"{pool.mean('short_share'):.1%} short"]
    remarks += [f"{pool.failed} failed"] if pool.failed else []
    return f"{value} ({', '.join(remarks)})" if remarks else value


def _gain(gain: Estimate) -> str:
    is_known = gain.half_width is not None and gain.seeds != 1
    return f"{gain.mean:+z.3f}" + (f" ± {gain.half_width:.3f}" if is_known else "")


def _wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=f"{indent}  ",
        break_on_hyphens=False,
    )
