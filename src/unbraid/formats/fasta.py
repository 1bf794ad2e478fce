"""Protein FASTA files, as databases and people write them."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from unbraid.errors import InputError
from unbraid.formats.fasta_size import check_fasta_size
from unbraid.runtime.files import read_text
from unbraid.tables.candidates import UNIPROT

DECOY_PREFIXES = ("rev_", "reverse_", "reversed_", "decoy_", "xxx_", "###rev###", "##decoy##")
# The first that fits a header gives its gene. Every repeat is bounded, or a long header would take its length squared.
GENE_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        r"GN=(?<!\SGN=)(\S.{0,200}?)(?=\s[A-Za-z]{1,30}=|\s\[|\s\||$)",  # UniProt, where a gene may hold spaces
        r"\bgene_symbol:(\S.{0,200}?)(?=\s[a-z_]{1,30}:|$)",  # Ensembl
        r"\[gene=((?:[^\[\]]|\[[^\]]{0,30}\]){1,200})\]",  # NCBI's translated coding sequences
        # GENCODE: the seventh field
        r"^\S{0,50}?ENS[A-Z]{0,9}P\d[^|\s]*(?:\|[^|]*){5}\|([^|]+)\|\d+\|?(?:\s|$)",
        r"^\S+ (\S+) \[organism=.*\[GeneID=",  # NCBI Datasets
        r"\\GName=(\S.{0,200}?)(?=\s\\|$)",  # PEFF
        # Ensembl without a symbol, as for yeast; other annotation pipelines
        r"\bgene[:=](?!ENS[A-Z]{0,9}G\d)([^\s;\]]+)",
        r"\[locus_tag=([^\]]{1,200})\]",
    )
]
CONTAMINANT = re.compile(r"(#*(?i:con|cont|contam|contaminants?|crap)\d*[#_|:-]+)((?:sp|tr)\|[^|;]+\|)([^|;]*)")
# Ways in which a header tells its organism, the most readable first.
ORGANISM_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        r"\sOS=(\S+(?: [a-z.-]+(?=\s|$))?)",  # UniProt; a strain counts with its species
        r"\[(?:organism=)?([A-Z][a-z]{1,50} [a-z.-]{1,50})[^\]]{0,200}\]",  # NCBI
        r"^\S*\|\w+_([A-Z]{3,5})(?:\s|$)",  # the end of UniProt's entry name
        r"\b(?:OX|NcbiTaxId|Tax_?I[dD])=(\d+)",
    )
]
IGNORED = str.maketrans("", "", " \t\n\xa0\x1a0123456789")
PLAIN = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ*"
SAMPLED_ENTRIES = 1000  # that tell proteins from nucleotides; a budget
log = logging.getLogger(__name__)


class Protein(NamedTuple):
    name: str  # the header's first word
    gene: str
    sequence: str  # capital letters, and * for a stop
    description: str = ""


def gene_of(header: str) -> str:
    """Empty if the header names none. A semicolon would part it in the tables' lists, and becomes a comma."""
    header = " ".join(header.split())
    found = next(filter(None, (pattern.search(header) for pattern in GENE_PATTERNS)), None)
    return found[1].strip().rstrip(";").replace(";", ",") if found else ""


def description_of(header: str) -> str:
    """What follows the name, up to UniProt's or NCBI's further fields."""
    text = "".join(header.split(None, 1)[1:])
    labelled = re.search(r"\bdescription:(.*)|\[protein=([^\]]{0,500})\]|\\PName=([^\\]*)", text)
    text = labelled[labelled.lastindex or 0] if labelled else text
    return " ".join(re.split(r"(?:^|\s)(?:OS|OX|GN|PE|SV)=|\s\[(?:Source:|organism=)", text)[0].split())


def named_files(fasta: Sequence[Path], names: str, flag: str) -> list[Path]:
    """Those of the files that a setting lists. Only a name counts, as a pipeline moves its files."""
    wanted = {PureWindowsPath(name.strip()).name for name in re.split("[,;]", names) if name.strip()}
    if unknown := wanted - {path.name for path in fasta}:
        raise InputError(flag, f"'{min(unknown)}' is none of the FASTA files", "Give the file to --fasta as well")
    return [path for path in fasta if path.name in wanted]


def _without_prefix(name: str) -> str:
    """contam_sp|P02769|ALBU_BOVIN becomes sp|P02769|contam_ALBU_BOVIN: the accession is whole, and the mark stays."""
    found = CONTAMINANT.fullmatch(name)
    return f"{found[2]}{found[1].replace('|', '_')}{found[3]}" if found else name


def accession_and_name(header: str) -> tuple[str, str]:
    """sp|P12345|NAME_HUMAN gives P12345 and NAME_HUMAN; any other word is its own accession and has no name."""
    found = re.fullmatch(UNIPROT, _without_prefix(header))
    return (found[1], found[2]) if found else (header, "")


class _Entry(NamedTuple):
    name: str
    header: str
    sequence: str


def _entries(path: Path) -> Iterator[_Entry]:
    # Files joined with `cat` keep their byte-order marks in the middle.
    text = "\n" + read_text(path).replace("\ufeff", "")
    before, *entries = re.split(r"\n[ \t]*>", re.sub(r"\n[ \t]*[;#][^\n]*", "\n", text))
    if not entries and not before.strip():
        raise InputError(path, "the file is empty", "Give a protein FASTA file")
    if before.strip():
        raise InputError(path, "this is not FASTA: it does not begin with a '>' header", "Give a protein FASTA file")
    for number, entry in enumerate(entries, 1):
        header, _, lines = entry.partition("\n")
        if not header.strip():
            raise InputError(path, f"entry {number} has no name after its '>'", "Give every entry a name")
        name = header.split(None, 1)[0]
        sequence = lines.replace("\n", "")
        if sequence.encode("ascii", "replace").translate(None, PLAIN) and (
            stray := re.search(r"[^A-Z*]", sequence := sequence.translate(IGNORED).upper())
        ):
            cause = f"the sequence of {name} holds {stray[0]!r}, which is no amino acid"
            raise InputError(path, cause, "Correct or remove that entry")
        yield _Entry(_without_prefix(name), header.strip(), sequence.rstrip("*"))


def _targets(path: Path) -> list[_Entry]:
    entries = list(_entries(path))
    targets = [entry for entry in entries if not entry.name.lower().startswith(DECOY_PREFIXES)]
    if len(targets) < len(entries):
        log.info("%s: dropped %d decoy entries; decoys are made anew", path, len(entries) - len(targets))
    residues = "".join(protein.sequence for protein in targets[:: 1 + len(targets) // SAMPLED_ENTRIES])
    if not any(protein.sequence for protein in targets):
        raise InputError(path, "it holds no target protein with a sequence", "Give a protein FASTA file")
    if len(residues) >= 50 and len(residues.encode().translate(None, b"ACGTUN")) < 0.03 * len(residues):
        raise InputError(path, "these are nucleotide sequences", "Translate them, or give a protein FASTA file")
    return targets


def check_fasta(paths: Sequence[Path]) -> None:
    """Raise what `read_fasta` would, in half its time."""
    check_fasta_size(paths)
    for path in paths:
        _targets(path)


def _genes_by_organism(headers: Sequence[str]) -> list[str]:
    """Where organisms share a gene's name, it is that of the one with most entries. The others get ALB (Bos taurus)."""
    genes = list(map(gene_of, headers))
    entries_of = Counter(genes)
    shared = [at for at, gene in enumerate(genes) if gene and entries_of[gene] > 1]
    qualified = list(genes)
    for pattern in reversed(ORGANISM_PATTERNS):
        told = {at: found[1] for at in shared if (found := pattern.search(headers[at]))}
        organisms: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for at, organism in told.items():
            organisms[genes[at]][organism] = None
        if all(len(own) == 1 for own in organisms.values()):
            continue
        sizes = Counter(found[1] for found in map(pattern.search, headers) if found)
        largest = {gene: max(own, key=sizes.__getitem__) for gene, own in organisms.items()}
        for at, organism in told.items():
            if organism != largest[genes[at]]:
                qualified[at] = f"{genes[at]} ({organism})"
    return qualified


def read_fasta(paths: Sequence[Path]) -> list[Protein]:
    """The target proteins of all files. A repeat counts once; an accession reused for another sequence gets #2, #3."""
    check_fasta_size(paths)
    kept: list[_Entry] = []
    seen: set[tuple[str, str]] = set()
    uses = Counter[str]()
    for path in paths:
        for protein in _targets(path):
            name = protein.name
            uniprot = re.fullmatch(UNIPROT, protein.name)
            first, end = uniprot.span(1) if uniprot else (0, len(name))
            accession = name[first:end]
            if (accession, protein.sequence) not in seen:
                seen.add((accession, protein.sequence))
                uses[accession] += 1
                number = f"#{uses[accession]}" if uses[accession] > 1 else ""
                kept.append(protein._replace(name=name[:end] + number + name[end:]))
    genes = _genes_by_organism([entry.header for entry in kept])
    return [
        Protein(entry.name, gene, entry.sequence, description_of(entry.header))
        for entry, gene in zip(kept, genes, strict=True)
    ]
