"""``relaxopf table``."""

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.rows import cells_summary, rows_summary, show_rows
from relaxopf.cli.terminal import finish, progress_bar, say_findings
from relaxopf.model.caps import Caps


def table(
    study: opt.StudyName,
    *,
    out: opt.OptionalOut = None,
    safe: opt.Safe = False,
    method: opt.Method = "exact",
    model: opt.Model = None,
    solving: opt.ClusterSolving,
    as_json: opt.Json = False,
    no_report: opt.NoReport = False,
    caps: Caps,
) -> int:
    """Build one horizon's lookup table, with certificates."""
    from relaxopf.findings.table import table_findings
    from relaxopf.model.lines import topology

    loaded = relaxopf.load_study(study, caps=caps)
    with progress_bar("Solving rows") as progress:
        result = relaxopf.build_table(
            loaded, out=out, safe=safe, method=method, model=model, progress=progress, **solving
        )
    document = None
    if as_json:
        document = rows_summary(result) | cells_summary(result) | {"table": result.rows}
    else:
        shape = topology(loaded.problem.feeder)
        say_findings(table_findings(result.table), loaded.name + f" ({shape})" * (shape != "radial"))
        show_rows(result)
    return finish(result.folder, result.problems, document, report=not no_report)
