"""Real-time optimal power flow for wind on distribution feeders, with optimality certificates.

The names in ``__all__`` are the public API (docs/api.md). Each is imported when it is first used.
"""

from importlib import import_module
from os import path as _path
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# Python started in a checkout finds this folder before any installed copy; exact/ and the rest lie beside it.
if not _path.isdir(_path.join(__path__[0], "exact")):
    __path__.append(_path.dirname(__path__[0]))

# The public names and their modules. No name may be that of a submodule, whose import would replace it.
_HOMES = {
    "Caps": "model.caps",
    "Comparison": "api.results",
    "ConvexProblem": "relaxations.custom",
    "CustomModel": "relaxations.custom",
    "DayResult": "validation.day.result",
    "InputError": "model.errors",
    "Judgement": "api.judging",
    "LiveLoop": "live.loop",
    "LookupTable": "results.lookup",
    "Network": "model.network",
    "OpfResult": "api.dispatch",
    "PowerFlowResult": "api.results",
    "ReconfigurationResult": "api.reconfiguring",
    "Reproduction": "validation.reproduction",
    "ScheduleResult": "api.scheduling",
    "Study": "study.load",
    "TableResult": "api.results",
    "Verification": "validation.checker.verification",
    "build_table": "api.tables",
    "compare": "api.comparing",
    "convex_problem": "api.comparing",
    "figures": "api.reports",
    "judge": "api.judging",
    "level_study": "api.tables",
    "live_loop": "api.service",
    "load_study": "api.loading",
    "opf": "api.dispatch",
    "power_flow": "api.loading",
    "read_day": "validation.day.result",
    "read_network": "api.loading",
    "read_table": "api.tables",
    "reconfigure": "api.reconfiguring",
    "reproduce": "api.reports",
    "run_day": "api.service",
    "schedule": "api.scheduling",
    "solve": "api.tables",
    "verify": "api.checking",
    "write_report": "api.reports",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from relaxopf.api.checking import verify as verify
    from relaxopf.api.comparing import compare as compare, convex_problem as convex_problem
    from relaxopf.api.dispatch import OpfResult as OpfResult, opf as opf
    from relaxopf.api.judging import Judgement as Judgement, judge as judge
    from relaxopf.api.loading import (
        load_study as load_study,
        power_flow as power_flow,
        read_network as read_network,
    )
    from relaxopf.api.reconfiguring import (
        ReconfigurationResult as ReconfigurationResult,
        reconfigure as reconfigure,
    )
    from relaxopf.api.reports import figures as figures, reproduce as reproduce, write_report as write_report
    from relaxopf.api.results import (
        Comparison as Comparison,
        PowerFlowResult as PowerFlowResult,
        TableResult as TableResult,
    )
    from relaxopf.api.scheduling import ScheduleResult as ScheduleResult, schedule as schedule
    from relaxopf.api.service import live_loop as live_loop, run_day as run_day
    from relaxopf.api.tables import (
        build_table as build_table,
        level_study as level_study,
        read_table as read_table,
        solve as solve,
    )
    from relaxopf.live.loop import LiveLoop as LiveLoop
    from relaxopf.model.caps import Caps as Caps
    from relaxopf.model.errors import InputError as InputError
    from relaxopf.model.network import Network as Network
    from relaxopf.relaxations.custom import ConvexProblem as ConvexProblem, CustomModel as CustomModel
    from relaxopf.results.lookup import LookupTable as LookupTable
    from relaxopf.study.load import Study as Study
    from relaxopf.validation.checker.verification import Verification as Verification
    from relaxopf.validation.day.result import DayResult as DayResult, read_day as read_day
    from relaxopf.validation.reproduction import Reproduction as Reproduction
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'relaxopf' has no attribute {name!r}")
        return getattr(import_module(f"relaxopf.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
