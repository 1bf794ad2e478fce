"""Does a peptide gain by having been in the training data, or by being in `--predictions`?

    python training/fairness.py EXAMPLES RUN HUMAN.fasta OUT

A run of a human sample is searched with entrapment peptides that the shipped models were trained on, from
Streptococcus pyogenes. Their measured spectra are given as `--predictions` too. None of them is in the sample, so they
should win as often as their decoys, which no model has seen.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binomtest
from train import sequences_of

from unbraid.chemistry.fragments import fragment_ions
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.pipeline import Database, run_study
from unbraid.tables.candidates import ENTRAPMENT_PREFIX, ION_SERIES

PEPTIDES_PER_PROTEIN = 10


def transition_list(spectra: pd.DataFrame) -> pd.DataFrame:
    sequences = sequences_of(spectra)
    ions = fragment_ions(sequences.start, sequences.masses, ION_SERIES)
    intensity = np.concatenate(list(spectra["heights"]))
    mz = (np.add.reduceat(sequences.masses, sequences.start[:-1]) + WATER) / sequences.charge + PROTON
    kind, charge = (np.array(column)[ions.series] for column in zip(*ION_SERIES, strict=True))
    rows = {
        "ModifiedPeptideSequence": spectra["peptide"].to_numpy()[ions.peptide],
        "PrecursorCharge": sequences.charge[ions.peptide],
        "PrecursorMz": mz[ions.peptide],
        "NormalizedRetentionTime": spectra["irt"].to_numpy()[ions.peptide],
        "ProductMz": ions.mz,
        "LibraryIntensity": intensity,
        "FragmentType": kind,
        "FragmentSeriesNumber": ions.number,
        "FragmentCharge": charge,
    }
    return pd.DataFrame(rows)[intensity > 0]


def main(examples: Path, run: Path, human: Path, out: Path) -> None:
    spectra = pd.read_parquet(examples / "spectra.parquet").query("source == 'spyogenes' and not held_out")
    times = pd.read_parquet(examples / "retention.parquet").query("source == 'spyogenes'")
    spectra = spectra.merge(times[["peptide", "irt"]].drop_duplicates("peptide"))
    peptides = spectra["sequence"][spectra["sequence"].str.fullmatch("[^P].*[KR]")].unique()
    proteins = ("".join(part) for part in np.array_split(peptides, len(peptides) // PEPTIDES_PER_PROTEIN))
    out.mkdir(parents=True, exist_ok=True)
    (out / "trained.fasta").write_text("".join(f">T{number}\n{text}\n" for number, text in enumerate(proteins)))
    transition_list(spectra).to_csv(out / "trained.tsv", sep="\t", index=False)
    database = Database([human], [out / "trained.fasta"])
    run_study([run], database, out / "results", predictions=out / "trained.tsv")

    psms = pd.read_parquet(out / "results" / "psms.parquet", columns=["sequence", "decoy", "proteins", "score"])
    foreign = psms[[all(ENTRAPMENT_PREFIX in name for name in names) for names in psms["proteins"]]]
    unreversed = [text[0] + text[-2:0:-1] + text[-1] for text in foreign["sequence"]]
    foreign = foreign[foreign["sequence"].where(~foreign["decoy"], unreversed).isin(peptides)]
    ranked = foreign.sort_values("score", ascending=False).drop_duplicates("sequence")["decoy"]
    print(f"{len(peptides):,} trained peptides\n| Best matches | Trained peptides | Their decoys | p, if fair |")
    for count in sorted({min(count, len(ranked)) for count in (30, 100, 1000)}):
        decoys = int(ranked[:count].sum())
        print(f"| {count} | {count - decoys} | {decoys} | {binomtest(decoys, count).pvalue:.2f} |")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
