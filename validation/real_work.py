"""Coverage of the slopes' 95% intervals in settings like real work, with everything automatic."""

from functools import partial

import numpy as np
import pandas as pd

from validation import settings
from validation.coverage import AUTOMATIC, coverage_table, score
from validation.harness import markdown, parse

# The thinned bootstrap is left to the papers' settings: `Blocks` is its limit.
METHODS = {
    "intensity": ["placebo", *list(AUTOMATIC)[:3], "poisson"],
    "multitype": ["placebo", *list(AUTOMATIC)[:2], "poisson"],
}
FITS = {"intensity": settings.fit_intensity, "multitype": settings.fit_multitype}


def replicate(model: str, setting: str, random: np.random.Generator) -> list[dict]:
    fit = FITS[model](setting, random, se="poisson")
    truth = settings.scored(fit).query("slope").truth.to_numpy()
    return score(fit, {name: AUTOMATIC.get(name, name) for name in METHODS[model]}, truth)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("real_work", __doc__, argv)
    names = list(settings.SETTINGS)[-2 if study.small else 0 :]
    tables = []
    for model, methods in METHODS.items():
        runs = pd.concat(
            study.run(f"{model}: {name}", partial(replicate, model, name)) for name in names
        )
        if len(runs):
            print(f"Coverage (%), {model}\n\n{markdown(coverage_table(runs, methods))}\n")
            print("Median width, over that of the narrowest fixed interval that covers\n")
            print(markdown(coverage_table(runs, methods, width=True)), end="\n\n")
            tables.append(runs)
    return pd.concat(tables)


if __name__ == "__main__":
    main()
