import gzip

import pyarrow as pa
import pytest

from unbraid.errors import InputError
from unbraid.formats.fasta import Protein, read_fasta
from unbraid.tables.candidates import accessions

CLEAN = ">sp|P1|A_HUMAN Café GN=AAA PE=1\nMKTAYIAK\nQRUOISF\n>second\nPEPTIDEK\n"
PROTEINS = [Protein("sp|P1|A_HUMAN", "AAA", "MKTAYIAKQRUOISF", "Café"), Protein("second", "", "PEPTIDEK")]


def read(tmp_path, *contents):
    for number, content in enumerate(contents):
        (tmp_path / f"{number}.fasta").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_fasta([tmp_path / f"{number}.fasta" for number in range(len(contents))])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("latin-1"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("PEPTIDEK", "pepti dek*"),
        "; made by hand\n\n" + CLEAN.replace("\n>", "\n\n;next\n>"),
        CLEAN + ">rev_second\nKEDITPEP\n>DECOY_x\nAAAA\n",
        CLEAN + CLEAN,
    ],
)
def test_ways_of_saving_give_the_same_proteins(tmp_path, content):
    assert read(tmp_path, content) == PROTEINS


def test_a_repeated_name_is_kept_apart(tmp_path):
    assert [protein.name for protein in read(tmp_path, CLEAN, ">second\nAAAK\n>reverb\nGGGK")][1:] == [
        "second",
        "second#2",
        "reverb",
    ]


def test_a_repeated_uniprot_accession_is_kept_apart_where_the_tables_name_it(tmp_path):
    proteins = read(tmp_path, CLEAN, ">sp|P1|A_HUMAN\nAAAK\n>tr|P1|B_HUMAN\nGGGK\n>sp|P1|OLD_NAME\nAAAK")
    names = pa.array([protein.name for protein in proteins])
    assert accessions(names).to_pylist() == ["P1", "second", "P1#2", "P1#3"]


@pytest.mark.parametrize(
    ("header", "gene"),
    [
        ("sp|P1|A_DROME Some protein OS=Drosophila OX=7227 GN=Su(var)3 9 PE=1 SV=2", "Su(var)3 9"),
        ("tr|P1|A_ARATH Some protein GN=PIP1;2", "PIP1,2"),
        ("ENSP1.3 pep gene:ENSG00000141510.1 gene_biotype:protein_coding gene_symbol:TP53 description:p53", "TP53"),
        ("FBpp1 pep gene:FBgn1 gene_symbol:mt:CoI alpha description:an oxidase", "mt:CoI alpha"),
        ("ENSP1.3 pep gene:ENSG00000141510.1 transcript:ENST1 gene_biotype:protein_coding", ""),
        ("YAL001C_mRNA pep chromosome:R64:I gene:YAL001C transcript:YAL001C_mRNA", "YAL001C"),
        ("lcl|NC_1.1_prot_NP_1.1_1 [gene=thr L] [locus_tag=b0001] [protein=leader]", "thr L"),
        ("lcl|NC_1.1_prot_NP_1.1_1 [locus_tag=b0001] [protein=leader]", "b0001"),
        ("NP_000537.3 TP53 [organism=Homo sapiens] [GeneID=7157] [isoform=a]", "TP53"),
        ("NP_000537.3 cellular tumor antigen p53 [Homo sapiens]", ""),
        ("ENSMUSP01.3|ENSMUST01.2|ENSMUSG01.1|OTTMUSG1|-|Xkr4-201|Xkr4|647", "Xkr4"),
        ("ENSP01.3|ENST01.2|ENSG01.1|-|-|HLA A-201|HLA A|400", "HLA A"),
    ],
)
def test_genes_of_each_database(tmp_path, header, gene):
    assert read(tmp_path, f">{header} \nAAAK")[0].gene == gene


@pytest.mark.parametrize("prefix", ["contam_", "CON__", "Cont_", "CONTAMINANT_", "cRAP-"])
def test_an_accession_survives_a_contaminant_prefix_which_moves_to_the_name(tmp_path, prefix):
    (protein,) = read(tmp_path, f">{prefix}sp|P02769|ALBU_BOVIN Albumin GN=ALB\nAAAK")
    assert protein == Protein(f"sp|P02769|{prefix}ALBU_BOVIN", "ALB", "AAAK", "Albumin")


def test_other_headers_give_their_first_word_and_any_gene(tmp_path):
    text = ">ENSP1.2 pep gene_symbol:TP53\nAAAK\n>gi|7|ref|NP_1| a protein\nGGGK\n"
    assert read(tmp_path, text) == [
        Protein("ENSP1.2", "TP53", "AAAK", "pep gene_symbol:TP53"),
        Protein("gi|7|ref|NP_1|", "", "GGGK", "a protein"),
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("PEPTIDEK\n", "not FASTA"),
        (">\nPEPTIDEK", "no name"),
        (">a\nPEP?K", "no amino acid"),
        (">a\n" + "ACGT" * 30, "nucleotide"),
        (">rev_a\nPEPTIDEK", "no target"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut off"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_what_is_no_protein_fasta_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("human", "calf", "other"),
    [
        ("P{0} OS=Homo sapiens OX=9606 GN=G{0}", "CON__B{0} OS=Bos taurus (Bovine) GN=G{0}", "Bos taurus"),
        ("sp|P{0}|N_HUMAN GN=G{0}", "sp|Cont_B{0}|N_BOVIN GN=G{0}", "BOVIN"),
        ("P{0} [gene=G{0}] [Homo sapiens]", "B{0} [gene=G{0}] [Bos taurus]", "Bos taurus"),
        ("P{0} OX=9606 GN=G{0}", "B{0} OX=9913 GN=G{0}", "9913"),
    ],
)
def test_a_gene_of_two_organisms_is_named_for_the_lesser_one(tmp_path, human, calf, other):
    headers = [calf.format(1), calf.format(9), *map(human.format, (1, 2, 3)), "variant GN=G1"]
    (tmp_path / "a.fasta").write_text("".join(f">{header}\nMPEPTIDEWQK\n" for header in headers))
    genes = [protein.gene for protein in read_fasta([tmp_path / "a.fasta"])]
    assert genes == [f"G1 ({other})", "G9", "G1", "G2", "G3", "G1"]
