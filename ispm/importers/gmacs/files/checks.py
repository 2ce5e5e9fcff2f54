"""Checks across the files. They follow parsing, so that they play no part in finding the layout."""

from itertools import groupby

from ispm.errors import InputError
from ispm.importers.gmacs.files.control import Control
from ispm.importers.gmacs.files.data import Data
from ispm.importers.gmacs.files.parameters import Parameter
from ispm.importers.gmacs.files.published import parameters_in


def check_inputs(data: Data, control: Control) -> None:
    """Refuse what can be read, but describes no model."""
    _check_states(data)
    _check_splices(data, control)
    _check_hosts(control)
    for parameter in parameters_in(control):
        _check_parameter(parameter)


def _check_states(data: Data) -> None:
    model = data.dimensions
    known = {"maturity": model.maturities, "shell": model.shells}
    for table in (data.indices, *(composition.rows for composition in data.compositions)):
        for column in (x for x in known if x in table):
            unknown = table[~table[column].isin(["all", *known[column]])]
            if len(unknown):
                row = unknown.iloc[0]
                raise InputError(
                    f"the row's {column} is '{row[column]}', but the model has no such state.",
                    f"Make its {column} undetermined (0), or give the model two states.",
                    code="conflict",
                    place=f"{data.file}, line {row['line']}",
                )


def _check_splices(data: Data, control: Control) -> None:
    seen = set()
    tables = range(len(control.sizes))
    for splice, group in groupby(tables, lambda table: control.sizes[table].splice):
        first, *others = group
        place = control.sizes[first].place
        if splice in seen:
            problem = f"the tables with splice number {splice} are not next to each other."
            fix = "Reorder the tables, or give them different numbers."
            raise InputError(problem, fix, code="conflict", place=place)
        seen.add(splice)
        years = data.compositions[first].rows["year"].tolist()
        for other in others:
            if data.compositions[other].rows["year"].tolist() != years:
                raise InputError(
                    f"composition tables {first + 1} and {other + 1} have the same splice number, "
                    f"but not the same years in {data.file}.",
                    "Give each a row for every year, in the same order.",
                    code="conflict",
                    place=place,
                )


def _check_hosts(control: Control) -> None:
    for (fleet, sex), curve in control.selectivity.items():
        host = curve.host
        for _ in control.fishing:
            host = control.selectivity[host, sex].host if host else None
        if host is not None:
            problem = f"the fleets in which {fleet} is embedded lead round in a circle."
            raise InputError(problem, "Set one of them to 0.", code="conflict", place=curve.place)


def _check_parameter(parameter: Parameter) -> None:
    def refuse(problem: str) -> None:
        raise InputError(problem, "Correct the row.", place=parameter.place)

    start, prior = parameter.start, parameter.prior
    if parameter.is_logged and (start < 0 or (start == 0 and parameter.is_estimated)):
        refuse(f"expected a start above 0, as GMACS takes its logarithm, but found {start:g}.")
    if not parameter.is_estimated:
        return
    if parameter.lower >= parameter.upper:
        refuse(
            f"the lower bound, {parameter.lower:g}, is not below the upper, {parameter.upper:g}."
        )
    if prior is not None and prior.kind != "uniform":
        least = prior.b if prior.kind == "normal" else min(prior.a, prior.b)
        if least <= 0:
            refuse(f"expected a number above 0 in the {prior.kind} prior, but found {least:g}.")
