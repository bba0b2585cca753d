"""The demonstration: three models of the sleep study, compared by four criteria."""

import argparse
from collections.abc import Sequence

import matplotlib

import bayesmix as bmx
from bayesmix.inference.sample import SAMPLERS

FORMULAS = {
    "no groups": "Reaction ~ Days",
    "random intercept": "Reaction ~ Days + (1 | Subject)",
    "random slope": "Reaction ~ Days + (Days | Subject)",
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bayesmix", description=__doc__)
    parser.add_argument("--output", default="comparison.png", help="where to save the figure (%(default)s)")
    parser.add_argument("--sampler", choices=SAMPLERS, default="integrated", help="how to draw (%(default)s)")
    chosen = parser.parse_args(arguments)
    matplotlib.use("agg")

    data = bmx.load_data("sleepstudy")
    models = {name: bmx.Model(formula, data) for name, formula in FORMULAS.items()}
    print(f"Reaction times of 18 people over 10 days of short sleep.\nSource: {data.attrs['source']}.\n")
    for name, formula in FORMULAS.items():
        print(f"  {name:17} {formula}")
    print("\nFitting and sampling. The first run also compiles, which takes up to a minute.\n")
    options = {"sample": {"method": chosen.sampler}}
    result = bmx.compare(models, ["maic", "caic", "waic", "loo"], options=options, random_seed=1, progressbar=False)
    print(result)
    bmx.plot_compare(result).savefig(chosen.output, dpi=150)
    print(f"\nThe figure is in {chosen.output}.")


if __name__ == "__main__":
    main()
