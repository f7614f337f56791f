"""Do two schools need different path models? Holzinger and Swineford's (1939) test scores.

The scores of 301 pupils come with semopy. The fused coupling makes paths equal across the schools,
one after another as its strength grows. Each pattern of equal paths is refitted by maximum
likelihood, and BIC chooses among them. The arrows are an illustration, not a causal claim.
The figure goes to output/sem_schools.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from semopy.examples import holzinger39

from stratgm import StratifiedSEM

TESTS = {
    "x1": "visual",
    "x3": "lozenges",
    "x4": "paragraph",
    "x5": "sentence",
    "x6": "words",
    "x7": "addition",
    "x8": "counting",
    "x9": "capitals",
}
PATHS = """
    lozenges  ~ visual
    words     ~ visual
    sentence  ~ words
    paragraph ~ words + sentence + visual
    addition  ~ paragraph
    counting  ~ addition + visual
    capitals  ~ counting + addition + visual
"""


def bic(summary):
    return summary.n_parameters * np.log(summary.n_samples) - 2 * summary.log_likelihood


def fit(scores, strength, refit=False):
    options = {"by": "school", "center": "stratum", "coupling": "fused"}
    return StratifiedSEM(paths=PATHS, strength=strength, refit=refit, **options).fit(scores)


def draw(separate, chosen):
    figure, axes = plt.subplots(1, 2, figsize=(10, 5), sharex=True, sharey=True)
    for ax, summary, title in zip(axes, (separate, chosen), ("Separate", "Fused"), strict=True):
        paths = summary.parameters.query("kind == 'path'")
        for offset, (school, rows) in zip((-0.15, 0.15), paths.groupby("vertex"), strict=True):
            heights = np.arange(len(rows)) + offset
            ax.errorbar(rows.estimate, heights, xerr=1.96 * rows.std_error, fmt="o", label=school)
        ax.set_yticks(range(len(rows)), rows.source + " → " + rows.target)
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.set(title=f"{title}: BIC {bic(summary):.0f}", xlabel="path, with its 95% interval")
    axes[1].legend(loc="upper right")
    figure.tight_layout()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/sem_schools.png", dpi=120)


def main():
    scores = holzinger39.get_data().rename(columns=TESTS)[["school", *TESTS.values()]]
    strengths = [0.0, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2]
    summaries = {strength: fit(scores, strength).summary() for strength in strengths}
    print("strength  equal paths  chi-square  df    CFI  RMSEA     BIC")
    for strength, s in summaries.items():
        print(
            f"{strength:8}{s.parameters.shared.sum() // 2:13}{s.chi_square:12.1f}"
            f"{s.degrees_of_freedom:4}{s.cfi:7.3f}{s.rmsea:7.3f}{bic(s):8.1f}"
        )

    best = min(strengths, key=lambda strength: bic(summaries[strength]))
    model = fit(scores, best, refit=True)
    print(f"\nBIC chooses strength {best}. Paths that differ between the schools:")
    print(model.compare("Grant-White", "Pasteur").changed or "none", end="\n\n")
    print(summaries[best], end="\n\n")
    effects = model.effect_table().query("source == 'visual' and vertex == 'Pasteur'")
    print(effects.round(3).to_string(index=False))
    draw(summaries[0.0], summaries[best])


if __name__ == "__main__":
    main()
