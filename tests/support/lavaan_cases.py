"""Path models of Holzinger and Swineford's (1939) test scores, and what lavaan finds for them.

    python tests/support/lavaan_cases.py

runs `Rscript`, which needs lavaan and jsonlite, and writes lavaan_values.json beside this file.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from semopy.examples import holzinger39

VALUES = Path(__file__).with_name("lavaan_values.json")
SCHOOLS = ["Grant-White", "Pasteur"]


class Case(NamedTuple):
    """``model`` and ``arguments`` are lavaan's, and ``paths`` and ``summary`` are ours."""

    paths: str | dict
    model: str
    arguments: str = ""
    summary: dict = {}  # noqa: RUF012
    gaps: bool = False

    @property
    def is_grouped(self):
        return "group=" in self.arguments


REGRESSION = "x1 ~ x4 + x5 + x6"
MEDIATION = "x4 ~ x1 + x2; x5 ~ x4 + x1; x6 ~ x4 + x5 + x1"
LABELLED = "x4 ~ a*x1 + x2; x5 ~ b*x4 + c*x1; x6 ~ d*x4 + e*x5 + f*x1"
EFFECTS = "; indirect := a*d + a*b*e + c*e; total := f + a*d + a*b*e + c*e"
LOOP = "x4 ~ a*x5 + b*x1 + x3; x5 ~ c*x4 + d*x6 + x2"
LOOP_EFFECTS = "; indirect := b*c/(1 - a*c); total := d/(1 - a*c)"
BY_SCHOOL = (
    "x4 ~ c(a1, a2)*x1 + x2; x5 ~ c(b1, b2)*x4 + x1; x6 ~ x4 + x5 + x1;"
    "first := a1*b1; second := a2*b2; indirect := a2*b2 - a1*b1; direct := b2 - b1"
)
OWN_PATHS = dict(zip(SCHOOLS, ["x4 ~ x1 + x2; x5 ~ x4", "x4 ~ x1; x5 ~ x4 + x2"], strict=True))
GROUPS = "group='school', group.label=c('Grant-White', 'Pasteur')"
EQUAL = f"{GROUPS}, group.equal='regressions'"

COMPLETE = {
    "regression": Case(REGRESSION, REGRESSION),
    "mediation": Case(MEDIATION, LABELLED + EFFECTS),
    "loop": Case("x4 ~ x5 + x1 + x3; x5 ~ x4 + x6 + x2", LOOP + LOOP_EFFECTS),
    "groups": Case(MEDIATION, BY_SCHOOL, GROUPS),
    "equal": Case(MEDIATION, MEDIATION, EQUAL, {"equal": True}),
    "partial": Case(MEDIATION, MEDIATION, f"{EQUAL}, group.partial='x6~x5'", {"differ": "x6 ~ x5"}),
    "own paths": Case(OWN_PATHS, "x4 ~ x1 + c(NA, 0)*x2; x5 ~ x4 + c(0, NA)*x2", GROUPS),
}
CASES = COMPLETE | {
    f"{name} with gaps": case._replace(gaps=True) for name, case in COMPLETE.items()
}

SCRIPT = """
suppressMessages(library(lavaan))
data <- read.csv(commandArgs(TRUE)[1])
fit <- function(model) sem(model, data, fixed.x=FALSE, %s)
indices <- function(f) as.list(fitMeasures(f, c("chisq", "df", "cfi", "rmsea", "logl")))
model <- "%s"
free <- fit(model)
names <- lavNames(free, "ov.x")
apart <- paste(combn(names, 2, paste, collapse=" ~~ 0*"), collapse="; ")
table <- parameterEstimates(free, standardized=TRUE)
table <- table[intersect(names(table), c("lhs", "op", "rhs", "group", "est", "se", "std.all"))]
means <- lavInspect(free, "implied", drop.list.single.group=FALSE)
cat(jsonlite::toJSON(digits=I(8), auto_unbox=TRUE, dataframe="columns", list(
    version=as.character(packageVersion("lavaan")),
    parameters=table[table$op != "~1", ],
    means=unname(lapply(means, function(group) as.list(group$mean))),
    srmr=unname(fitMeasures(free, "srmr_bentler_nomean")[[1]]),
    correlated=indices(free),
    uncorrelated=indices(fit(paste(model, apart, sep="; ")))
)))
"""


def scores(case):
    """The columns that a case names. Its gaps depend on x1 or x4, which are mostly observed."""
    data = holzinger39.get_data().reset_index(drop=True)
    row, x1, x4 = np.arange(len(data)), data.x1.copy(), data.x4.copy()
    if case.gaps:
        data.loc[(x1 > 5.3) & (row % 3 > 0), "x4"] = np.nan
        data.loc[(x4 < 2.5) & (row % 2 == 0), "x5"] = np.nan
        for name, period in {"x1": 13, "x2": 5, "x3": 11, "x6": 7}.items():
            data.loc[row % period == 1, name] = np.nan
    names = [f"x{j}" for j in range(1, 10) if f"x{j}" in case.model]
    return data[names + ["school"] * case.is_grouped]


def ask_lavaan(case):
    arguments = [case.arguments, "missing='fiml'" * case.gaps, "estimator='ML'"]
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "scores.csv"), Path(folder, "fit.R")
        scores(case).to_csv(table, index=False)
        script.write_text(SCRIPT % (", ".join(filter(None, arguments)), case.model))
        return json.loads(subprocess.check_output(["Rscript", script, table]))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(ask_lavaan(case))}" for name, case in CASES.items())
    VALUES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
