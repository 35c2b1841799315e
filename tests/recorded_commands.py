"""Each command on a spread of models.

`fixtures/recorded-991e126.zip` holds what that release printed, and the fits that it saved.
To record another release, run this file with it installed, and name the archive to write.
"""

import contextlib
import io
import json
import shlex
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import bayesbm as bm
from bayesbm.cli import main

ROOT = Path(__file__).parent.parent
RULES = "class,premium,entry,0,1,2+\nB,80,,B,N,M\nN,100,yes,B,M,M\nM,150,,N,M,M\n"
ML = "--method ml --draws 50"
PANEL = "panel.csv --categorical zone"
MODELS = {
    "count table": f"portfolio-1.csv {ML}",
    "geometric": f"portfolio-1.csv --family geometric-beta {ML}",
    "moments": "portfolio-1.csv --family poisson-ig --method moments --draws 50",
    "lines": f"{PANEL} --factors zone,use,age --family poisson-ig+varying {ML}",
    "crossed": f"{PANEL} --factors zone:use --bands age=30,50 --family poisson-lognormal {ML}",
    "given tariff": f"panel.csv --factors use --tariff rate --family poisson-gamma+trend {ML} "
    "--next-level +5%",
    "all parts": f"{PANEL} --factors zone,use --smooth age "
    f"--family poisson-gamma+varying+trend+ageing+pairs {ML}",
    "chosen bands": f"panel.csv --factors use --bands age=auto --family poisson-gamma+pairs {ML} "
    "--amount amount --size-family lognormal --threshold 5",
    "lasting sizes": f"panel.csv --factors use,age --family poisson-gamma+ageing {ML} "
    "--amount amount --size-family gamma+lasting --inflation 3% --deductible 100 --large-loss 4000",
    "papers' sizes": f"panel.csv --factors use {ML} --amount amount "
    "--size-family exponential-invgamma",
    "formula": None,
}
ON_EVERY_FIT = [
    "table fit.nc --max-years 3 --max-claims 2",
    "table fit.nc --max-years 2 --max-claims 1 --principle variance:0.2",
    "tariff fit.nc",
    "sensitivity fit.nc --max-years 2 --max-claims 1 --tolerance 5%",
    "scale fit.nc --rules rules.csv",
    "calculator fit.nc --out calculator.xlsx",
]
ON_A_PANEL = [
    "price fit.nc panel.csv --intervals --out out.csv",
    "renew panel.csv --fit fit.nc --rules rules.csv --class class --out out.csv",
    "judge panel.csv --only year=2022 --fit fit.nc --rules rules.csv --class class",
]
OTHERS = {
    "choice": [
        f"compare {PANEL} --factors zone,use {ML}",
        f"compare {PANEL} --factors zone,use {ML} --show parts",
        "backtest panel.csv --factors use --amount amount",
    ],
    "priors": [
        "experts poisson-gamma:shape=2,rate=8 poisson-gamma:shape=1,rate=5 --max-years 2",
        "search poisson-gamma:shape=1,rate=5 --classes 4",
        "credibility panel.csv --group zone --ratio amount --weight exposure",
    ],
    "sampled": [
        "fit portfolio-1.csv --family poisson-ig",
        f"fit {PANEL} --factors zone,use --family poisson-gamma+trend+ageing --amount amount "
        "--size-family gamma",
    ],
}
GROUPS = [*MODELS, *OTHERS]


def printed(line):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), pytest.raises(SystemExit) as stop:
        main(shlex.split(line))
    assert not stop.value.code, line
    return out.getvalue()


def write_inputs():
    panel = pd.read_csv(ROOT / "tests" / "fixtures" / "panel.csv")
    panel["rate"] = (0.5 - panel["age"] / 400).round(3)
    panel["class"] = ["BNM"[int(policy[1:]) % 3] for policy in panel["policy"]]
    panel.to_csv("panel.csv", index=False)
    Path("portfolio-1.csv").write_bytes((ROOT / "data" / "portfolio-1.csv").read_bytes())
    Path("rules.csv").write_text(RULES)


def command_lines(group):
    if group in OTHERS:
        return OTHERS[group]
    if (arguments := MODELS[group]) is None:
        formula = "~ use * log(age) + C(zone) + bs(rate, df=4)"
        fit = bm.fit("panel.csv", "poisson-gamma+pairs", formula=formula, method="ml", draws=50)
        bm.save_fit(fit, "fit.nc")
        return ON_EVERY_FIT + ON_A_PANEL
    on_the_panel = ON_A_PANEL if "panel.csv" in arguments else []
    return [f"fit {arguments} --out fit.nc", *ON_EVERY_FIT, *on_the_panel]


def output(line):
    """Return the CSV that a command prints, or the first rows of the one that it writes."""
    text = printed(f"{line} --format csv")
    if "out.csv" in line:
        text = "".join(Path("out.csv").read_text().splitlines(True)[:40])
        Path("out.csv").unlink()
    return text


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with (
        zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_LZMA) as archive,
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
    ):
        write_inputs()
        for group in GROUPS:
            outputs = {line: output(line) for line in command_lines(group)}
            archive.writestr(f"{group}.json", json.dumps(outputs, indent=1))
            if group in MODELS:
                archive.write("fit.nc", f"{group}.nc")
