"""The command line that the simulation scripts share: choose tables and cases, run them, print them."""

import argparse
import contextlib
from itertools import product

import graphs
import joblib
import pandas as pd

import spatialcvx as sx


def grid(design, **fields):
    """A design for each combination of the fields; a list gives a field's values."""
    values = [value if isinstance(value, list) else [value] for value in fields.values()]
    return [design(**dict(zip(fields, chosen, strict=True))) for chosen in product(*values)]


def _matches(design, wanted):
    for name, text in wanted:
        value = getattr(design, name)
        if not any(value == (item if isinstance(value, str) else float(item)) for item in text.split(",")):
            return False
    return True


def _cell(row):
    if row["measure"].startswith(("x", "sigma2, ")):  # the selection paper gives their spread
        return f"{row['value']:.3f} (SD {row['SD']:.3f}, MAD {row['MAD']:.3f})"
    return f"{row['value']:.4g} ({row['std_error']:.2g})"


def _show(table, measures):
    keys = list(table.columns[: table.columns.get_loc("measure")])
    table = table[table["measure"].isin(measures) | table["value"].isna()]
    cells = table.assign(cell=table.apply(_cell, axis=1))
    wide = cells.groupby([*keys, "failures", "measure"], sort=False)["cell"].first().unstack(sort=False)
    print(wide.reindex(columns=[name for name in measures if name in wide]).fillna("").to_string(), "\n")


@contextlib.contextmanager
def _backend(scheduler):
    if scheduler is None:
        yield
        return
    from dask.distributed import Client

    with Client(scheduler) as client, joblib.parallel_config(backend="dask"):
        client.upload_file(graphs.__file__)
        yield


def main(description, tables, replications, **options):
    """``tables`` maps a name to its title, designs, estimators, and the measures to print."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--table", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--only", nargs="+", default=[], metavar="FIELD=VALUE", help="as in: n=120 rho=0.2,0.5")
    parser.add_argument("--estimators", nargs="+", help="run only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to run on")
    parser.add_argument("--output", help="save the tidy results to this CSV file")
    args, results = parser.parse_args(), {}
    wanted = [item.partition("=")[::2] for item in args.only]
    for name in args.table:
        title, designs, estimators, measures = tables[name]
        try:
            designs = [design for design in designs if _matches(design, wanted)]
        except (AttributeError, ValueError) as error:
            parser.error(f"--only takes FIELD=VALUE, with fields among {list(vars(designs[0]))}: {error}")
        estimators = {key: each for key, each in estimators.items() if key in (args.estimators or estimators)}
        if not designs or not estimators:
            continue
        print(f"Table {name}: {title}. Monte Carlo standard errors are in brackets.", flush=True)
        with _backend(args.scheduler):
            table = results[name] = sx.simulate.run(
                designs, estimators, args.replications, random_state=args.seed, n_jobs=args.jobs, **options
            )
        if len(table):
            _show(table, measures)
        if table.empty or table["replications"].min() < args.replications:  # interrupted
            break
    if not results:
        parser.error("No case matches --only and --estimators.")
    if args.output:
        pd.concat(results, names=["table", None]).reset_index(level=0).to_csv(args.output, index=False)
