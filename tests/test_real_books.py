"""Each real book goes from its untouched files to a report, with totals that pandas confirms.

All but Wisconsin's are from the R package CASdatasets, by Dutang and Charpentier.
"""

import shlex

import pandas as pd
import pytest


def sums(exposure, claims, amount=None):
    return lambda rows, _: (
        rows[exposure].sum() if exposure else len(rows),
        rows[claims].sum(),
        rows[amount].sum() if amount else None,
    )


def days_covered(rows):
    return ((pd.to_datetime(rows["EndDate"]) - pd.to_datetime(rows["BeginDate"])).dt.days + 1).sum()


# The policy file, the listing, the options, and the exposure, claims and amount in those files.
BOOKS = {
    "belgium": (
        *("belgium-1997.parquet", None, "--factors fuel,coverage --bands ageph=25,35,60"),
        sums("expo", "nclaims", "amount"),
    ),
    "france": ("france-1999-2007.parquet", None, "--factors VehPower", sums("Expo", "NbClaim")),
    "sweden": (
        *("sweden-motorcycles.csv.gz", None, "--factors Area --drop-invalid"),
        sums("Exposure", "ClaimNb", "ClaimAmount"),
    ),
    "wisconsin": (
        *("wisconsin-2006-2011.csv", None, "--factors type,log_cover,log_deductible"),
        sums(None, "claims", "amount"),
    ),
    "pg15": (
        *("as-found/pg15training.csv.gz", None),
        "--period CalYear --claims Numtppd --amount Indtppd --exposure Exppdays "
        "--exposure-unit days --factors Gender --bands Age=25,35,60",
        lambda rows, _: (rows["Exppdays"].sum() / 365, *rows[["Numtppd", "Indtppd"]].sum()),
    ),
    "pg16": (
        *("as-found/pg16trainpol.csv.gz", "as-found/pg16trainclaim.csv.gz"),
        "--policy PolicyID,LicNb --start BeginDate --end EndDate --amount ClaimCharge "
        "--factors Area",
        lambda rows, claims: (days_covered(rows) / 365, len(claims), claims["ClaimCharge"].sum()),
    ),
    "pg17": (
        *("as-found/pg17trainpol.csv.gz", "as-found/pg17trainclaim.csv.gz"),
        "--policy id_client,id_vehicle --factors pol_coverage,drv_sex2 --blank-level none",
        lambda rows, claims: (len(rows), *claims[["claim_nb", "claim_amount"]].sum()),
    ),
    "fremotor1": (
        *("as-found/fremotor1freq0304a.csv.gz", "as-found/fremotor1sev0304a.csv.gz"),
        "--only Guarantee=TPL --amount Payment",
        lambda rows, claims: (
            len(rows),
            rows["TPL"].sum(),
            claims.query("Guarantee == 'TPL'")["Payment"].sum(),
        ),
    ),
    "fremotor2": (
        *("as-found/fremotor2freq9907u.csv.gz", None, "--factors VehPower"),
        lambda rows, _: (*(rows.filter(like=c).sum().sum() for c in ("Expo", "NbClaim")), None),
    ),
    "australia": (
        *("as-found/ausprivauto0405.csv.gz", None, "--factors DrivAge,VehAge"),
        sums("Exposure", "ClaimNb", "ClaimAmount"),
    ),
    "norway": (
        *("as-found/norauto.csv.gz", None, "--amount-is average --factors Young,GeoRegion"),
        lambda rows, _: (*rows[["Expo", "NbClaim"]].sum(), rows["ClaimAmount"] @ rows["NbClaim"]),
    ),
    "singapore": (
        *("as-found/sgautonb.csv.gz", None, "--claims Clm_Count --exposure Exp_weights"),
        sums("Exp_weights", "Clm_Count"),
    ),
    "swedish cells": (
        *("as-found/swautoins.csv.gz", None),
        "--exposure Insured --amount Payment --factors Zone,Bonus --categorical Zone,Bonus",
        sums("Insured", "Claims", "Payment"),
    ),
}


def raw(path):
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)


@pytest.mark.parametrize("name", BOOKS)
def test_from_the_untouched_files_to_a_report_and_prices(name, real_data, cli, tmp_path):
    policies, listing, options, independent = BOOKS[name]
    data = [real_data / policies, *(["--claims-file", real_data / listing] if listing else [])]
    quick = ["--method", "ml", "--draws", 50, "--families", "poisson-gamma", "--max-years", 2]
    outcome = cli("run", *data, *shlex.split(options), *quick, "--out", tmp_path)
    assert outcome.code == 0, outcome.err
    assert "Reconciliation" in (tmp_path / "report.html").read_text(encoding="utf-8")
    exposure, claims, amount = independent(raw(data[0]), raw(data[-1]))
    found = pd.read_csv(tmp_path / "tables" / "reconciliation.csv").iloc[0]
    assert [found["exposure"], found["claims"]] == pytest.approx([exposure, claims], rel=1e-9)
    assert amount is None or found["amount"] == pytest.approx(amount, rel=1e-9)

    # The fit remembers how its data were read.
    dropped = ["--drop-invalid"] * (name == "sweden")
    outcome = cli("price", tmp_path / "fit.nc", *data, *dropped, "--out", tmp_path / "a.parquet")
    assert outcome.code == 0, outcome.err
    priced = pd.read_parquet(tmp_path / "a.parquet")
    expected = [exposure, claims - 4 * len(dropped)]
    assert list(priced[["years", "claims"]].sum()) == pytest.approx(expected, rel=1e-9)
    if amount is not None:
        assert "100.0% of its cost" in " ".join(outcome.out.split())
    # Wisconsin's covers grow, so next year's premium is not that of its past years.
    if amount is not None and name != "wisconsin":
        assert priced["premium"] @ priced["years"] == pytest.approx(amount, rel=0.01)


@pytest.mark.parametrize(
    ("file", "options", "way_out"),
    [
        ("pg15training", "--claims Numtppd --exposure Exppdays", "--exposure-unit days"),
        ("pg16trainpol", "", "--policy several columns"),
        ("norauto", "--severity", "--amount-is average"),
        ("sgautonb", "--claims Clm_Count", '--exposure "Exp_weights"'),
        ("swautoins", "", '--exposure "Insured"'),
    ],
)
def test_a_first_try_stops_and_names_the_option(file, options, way_out, real_data, cli):
    outcome = cli("fit", real_data / "as-found" / f"{file}.csv.gz", *options.split())
    assert outcome.code == 2 and way_out in outcome.err and "--drop-invalid" not in outcome.err
