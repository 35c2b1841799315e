"""Other layouts of claims data, brought to one row per policy and period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio import values
from bayesbm.portfolio.options import DataOptions, resolve, role_of, year_in
from bayesbm.portfolio.table import (
    TOTAL_PATTERN,
    Table,
    drop_labelled_totals,
    read_table,
    texts,
)


def to_long(table: Table, options: DataOptions) -> DataOptions:
    """Reshape the table in place, and return the options with their columns resolved."""
    headings = list(table.frame)
    keys = [c for c in headings if role_of(c) or options.is_heading(c)]
    if len(set(headings)) < len(headings):
        for key in keys:
            table.column(key)
        table.frame = table.frame.loc[:, ~table.frame.columns.duplicated()]
    counts = [c for c in headings if values.count_heading(c)]
    across = len(counts) > 1 and values.count_heading(counts[0]) == (0, False)
    if not (across and len(table.frame) == 1):
        drop_labelled_totals(table, keys)
    if across:
        options = _from_counts_across(table, options, counts)
    elif options.claims is None and not any(role_of(c) == "claims" for c in headings):
        options = _from_year_columns(table, options)
    options = resolve(options, list(table.frame), table.name)
    if options.claims_file is not None:
        options = _join_listing(table, options)
    require_claims(options, list(table.frame), table.name)
    options = _find_policy_counts(table, options)
    _drop_unlabelled_total(table, options)
    return options


def require_claims(options: DataOptions, columns: list[str], name: str) -> None:
    if "claims" not in options.roles():
        raise InputError(
            f"{name}: no column looks like a number of claims. Name it with --claims. "
            f"Columns: {', '.join(columns[:30])}."
        )


def _from_counts_across(table: Table, options: DataOptions, counts: list[str]) -> DataOptions:
    frame = table.frame
    labels = [c for c in frame if c not in counts and role_of(c) != "claims"]
    labels = [c for c in labels if not pd.Series([c]).str.fullmatch(TOTAL_PATTERN, case=False)[0]]
    if len(frame) > 1 and not labels:
        raise InputError(
            f"{table.name}: a count table laid out across the page must have one row of policies, "
            f"or a column that names each row's segment; this has {len(frame)} rows."
        )
    long = frame.melt(labels, counts, "claims", "policies", ignore_index=False)
    parsed = {label: values.count_heading(label) or (0, False) for label in counts}
    long["claims"] = long["claims"].map({c: f"{k}{'+' * tail}" for c, (k, tail) in parsed.items()})
    table.frame = long[texts(long["policies"]).str.strip() != ""].sort_index(kind="stable")
    return replace(options, claims="claims", weight="policies")


def _from_year_columns(table: Table, options: DataOptions) -> DataOptions:
    dated = {c: found for c in table.frame if (found := year_in(c))}
    years = sorted({year for role, year in dated.values() if role == "claims"})
    if not years:
        return options
    if len(set(dated.values())) < len(dated):
        raise InputError(f"{table.name}: two columns hold the same thing for the same year.")
    fixed = table.frame.drop(columns=list(dated))
    if "policy" not in resolve(options, list(fixed), table.name).roles():
        fixed = fixed.assign(policy=fixed.index.astype(str))
        options = replace(options, policy="policy")
    pieces = []
    for year in sorted({year for _, year in dated.values()}):
        own = {c: role for c, (role, when) in dated.items() if when == year}
        block = table.frame[list(own)].rename(columns=own)
        # A year left wholly blank is one in which the policy was not insured.
        insured = block.apply(lambda column: texts(column).str.strip() != "").any(axis=1)
        pieces.append(pd.concat([fixed, block], axis=1).assign(period=year)[insured])
    table.frame = pd.concat(pieces).sort_index(kind="stable")
    table.notes.append(f"{table.name} has one column per year, {years[0]} to {years[-1]}.")
    return replace(options, period="period", claims="claims")


def _join_listing(table: Table, options: DataOptions) -> DataOptions:
    """Count and sum a listing with one row per claim onto the policies' rows."""
    if "policy" not in options.roles():
        raise InputError(f"{table.name} needs a policy column to join a claims listing to.")
    if "claims" in options.roles():
        raise InputError(
            f'{table.name} already counts claims in "{options.claims}". '
            "Leave out the listing, or use it instead with --claims none."
        )
    listing = read_table(
        options.claims_file, options.is_heading, encoding=options.encoding, decimal=options.decimal
    )
    drop_labelled_totals(listing, listing.frame.columns[:2])

    def column_for(role: str) -> str | None:
        guessed = [c for c in listing.frame if role_of(c) == role]
        if role == "period":
            guessed = guessed or [c for c in listing.frame if "date" in c.lower()]
        if role == "policy" and len(guessed) > 1:
            guessed = [c for c in guessed if c.strip().lower() != "id"]
        same = [c for c in listing.frame if c.lower() == options.roles().get(role, "").lower()]
        if not same and len(guessed) > 1:
            raise InputError(f"{listing.name}: the {role} could be any of {guessed}. Keep one.")
        return next(iter(same + guessed), None)

    key = column_for("policy") or listing.column(str(options.policy))
    claims = pd.DataFrame({"policy": texts(listing.frame[key]).str.strip().to_numpy(), "when": 0.0})
    rows = pd.DataFrame({"policy": texts(table.frame[options.policy]).str.strip().to_numpy()})
    rows["when"], rows["row"] = 0.0, np.arange(len(rows))
    reach = 0.0
    if "period" in options.roles():
        dated = column_for("period") or listing.column(str(options.period))
        rows["when"] = np.nan_to_num(values.periods(table, str(options.period)), nan=-1)
        claims["when"] = values.periods(listing, dated)
        listing.reject(dated, claims["when"].isna(), "no year or date")
        if min(rows["when"].max(), claims["when"].max()) >= values.FIRST_DATE:
            reach = 9_999.0  # up to a year after the period's first day
        else:
            for frame in (rows, claims):
                dates = frame["when"] >= values.FIRST_DATE
                frame["when"] = frame["when"].mask(dates, frame["when"] // 10_000)
    matched = pd.merge_asof(
        claims.reset_index().sort_values("when"),
        rows.sort_values("when"),
        on="when",
        by="policy",
        tolerance=reach,
    ).sort_values("index")["row"]
    orphan, problem = matched.isna().to_numpy(), f"no matching policy and period in {table.name}"
    if not options.drop_invalid:
        listing.reject(key, orphan, problem, "Correct them, or leave them out with --drop-invalid.")
    listing.leave_out(orphan, problem)
    owner = matched[~orphan].to_numpy(int)
    added: dict[str, Array] = {"claims": np.bincount(owner, minlength=len(rows))}
    if amount := column_for("amount"):
        amounts = values.required_numbers(listing, amount)
        listing.reject(amount, amounts < 0, "a negative amount")
        added["amount"] = np.bincount(owner, amounts, len(rows))
    table.frame = table.frame.assign(**{f"listed {role}": data for role, data in added.items()})
    table.set_aside += [(line, f"{listing.name}: {why}") for line, why in listing.set_aside]
    return replace(options, **{role: f"listed {role}" for role in added})  # type: ignore[arg-type]


def _find_policy_counts(table: Table, options: DataOptions) -> DataOptions:
    """A count table must not pass for a handful of policies because its header is unusual."""
    if options.weight is not None or "policy" in options.roles() or len(table.frame) > 1000:
        return options
    used = {*options.roles().values(), *options.factor_columns()}
    spare = [c for c in table.frame if c not in used]
    claims = texts(table.frame[options.claims])
    likely = [c for c in spare if c.lower() in ("count", "n", "frequency", "freq", "weight")]
    if len(claims) > 2 and claims.is_unique and len(spare) == 1 and len(used) == 1:
        return replace(options, weight=spare[0])
    if spare and ((len(claims) > 2 and claims.is_unique) or likely):
        raise InputError(
            f"{table.name} may be a count table. Name the column that holds the number of policies "
            f"with --weight ({', '.join(likely or spare)}), or give --weight none."
        )
    return options


def _drop_unlabelled_total(table: Table, options: DataOptions) -> None:
    """Set aside a last row that only holds the sums of the rows above it."""
    if len(table.frame) < 3:
        return
    roles = options.roles()
    last = texts(table.frame.iloc[-1]).str.strip()
    sums = []
    for role in roles.keys() & {"weight", "claims", "exposure", "amount"}:
        if last[roles[role]] and not (role == "claims" and "weight" in roles):
            column = values.numbers(table, roles[role], whole=role == "weight")
            above = np.where(np.isfinite(column[:-1]), column[:-1], 0)
            sums.append(column[-1] > above.max() and np.isclose(column[-1], above.sum(), 1e-4))
    keys = [roles[r] for r in ("policy", "period") if r in roles] + options.factor_columns()
    if "weight" in roles:
        keys.append(roles["claims"])
    # With nothing blank, a short file's last row can match the sums by chance.
    unnamed = not last[keys].all() if keys else len(table.frame) > 30 or len(sums) > 1
    if sums and all(sums) and (unnamed or (len(table.frame) > 30 and "weight" not in roles)):
        table.leave_out(np.arange(len(table.frame)) == len(table.frame) - 1, "totals row")
