"""Time a study of the demonstration's three models beside the same loop with lme4 and cAIC4, each on one thread."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from speed import ONE_THREAD

import bayesmix as bmx

SAMPLES = 200
TARGET = 30
FORMULAS = ["Reaction ~ Days", "Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)"]


def main() -> None:
    models = [bmx.Model(formula, bmx.load_data("sleepstudy")) for formula in FORMULAS]
    bmx.study(models, n=2)
    start = time.process_time()
    found = bmx.study(models, n=SAMPLES, random_seed=1, progressbar=False)
    ours = time.process_time() - start
    shares = [f"{found.chosen.loc[key, key[1]]:.2f}" for key in found.chosen.index]
    print("| program | seconds | speed-up | target | true model chosen by the mAIC, then the cAIC |")
    print("| --- " * 5 + "|")
    print(f"| bayesmix, with the true errors | {ours:.2f} | | | {' '.join(shares)} |")
    if not shutil.which("Rscript"):
        print("| lme4 and cAIC4 | skipped: not installed |")
        return
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(SAMPLES)]
    seconds, *shares = subprocess.check_output(command, env=os.environ | ONE_THREAD, text=True).split()
    ratio = float(seconds) / ours
    verdict = f"{TARGET}: {'met' if ratio >= TARGET else 'missed'}"
    print(f"| lme4 and cAIC4 | {seconds} | {ratio:.1f} | {verdict} | {' '.join(shares)} |")


if __name__ == "__main__":
    main()
