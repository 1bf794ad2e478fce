import pytest

from unbraid.errors import InputError
from unbraid.formats.design.protocol import declared_settings
from unbraid.formats.design.sdrf import sdrf_table
from unbraid.pipeline.config import study_settings

AGENT, MOD, LABEL = "comment[cleavage agent details]", "comment[modification parameters]", "comment[label]"
LYS_C = "NT=Lys-C/P;AC=MS:1001310"


def sdrf(tmp_path, columns, *rows, files=None):
    files = files or [f"{number}.raw" for number in range(len(rows))]
    lines = [["source name", "comment[data file]", *columns]]
    lines += [[f"s{number}", file, *row] for number, (file, row) in enumerate(zip(files, rows, strict=True))]
    (tmp_path / "a.sdrf.tsv").write_text("".join("\t".join(line) + "\n" for line in lines))
    return tmp_path / "a.sdrf.tsv"


@pytest.mark.parametrize(
    ("cells", "declared"),
    [
        ([LYS_C], {"enzyme": "lys-c/p"}),
        (["AC=MS:1001313; NT=Trypsin"], {"enzyme": "trypsin"}),
        (["AC=MS:1001304"], {"enzyme": "asp-n"}),
        (["NT=Glu-C;AC=MS:1001917"], {"enzyme": "glu-c/e"}),
        (["Trypsin", "nt=LysC"], {"enzyme": "lys-c,trypsin"}),
        (["NT=Own;CS=(?<=[AP])(?!P)"], {"enzyme": "(?<=[AP])(?!P)"}),
        (["NT=unspecific cleavage;AC=MS:1001956"], {"specificity": "none"}),
        (["not available"], {}),
    ],
)
def test_cleavage_agents(tmp_path, cells, declared):
    assert declared_settings(sdrf(tmp_path, [AGENT] * len(cells), cells)) == declared


def test_modifications(tmp_path):
    cells = [
        "NT=Methylthio;TA=C;MT=Fixed;AC=UNIMOD:39",
        "MT=variable;NT=Phospho;TA=S,T,Y",
        "NT=Acetyl;AC=UNIMOD:1;PP=Protein N-term;MT=fixed",
        "NT=Gln->pyro-Glu;PP=Any N-term;TA=Q;MT=Variable",
        "NT=Own;MM=12.3456;TA=[K,R];MT=variable",
        "NT=Deamidated;TA=N;MT=annotated",
    ]
    assert declared_settings(sdrf(tmp_path, [MOD] * len(cells), cells, cells[::-1])) == {
        "fixed_mods": "Methylthio@C",
        "variable_mods": "Phospho@STY,Acetyl@protein-n-term,Gln->pyro-Glu@n-term:Q,12.3456@KR",
    }


LYS8, LYS6, ARG10 = (f"AC=UNIMOD:{record};TA={site};MT=fixed" for record, site in ((259, "K"), (188, "K"), (267, "R")))


@pytest.mark.parametrize(
    ("rows", "channels", "labels"),
    [
        ([["SILAC heavy", LYS8, ARG10], ["NT=SILAC light", "", ""]], "HL", "silac"),
        ([["SILAC light", LYS6, ""], ["SILAC heavy", LYS6, ""]], "LH", "L=none; H=Label:13C(6)@K"),
        ([[f"SILAC {weight}", "", ""] for weight in ("light", "medium", "heavy")], "LMH", "silac3"),
        ([["DIMETHYL0", "", ""], ["DIMETHYL8", "", ""]], "LH", "dimethyl"),
    ],
)
def test_labels_become_channels_and_no_modifications(tmp_path, rows, channels, labels):
    path = sdrf(tmp_path, [LABEL, MOD, MOD], *rows, files=["a.raw"] * len(rows))
    header, table = sdrf_table(path, path.read_text())
    assert "".join(cells[header.index("channel")] for _, cells in table) == channels
    settings = study_settings(path, None).flat()
    assert settings["labels"] == labels and "Label" not in settings["fixed_mods"]


@pytest.mark.parametrize(
    ("flag", "used", "warned"), [(None, "lys-c/p", 0), ("trypsin", "trypsin", 1), ("LysC/P", "LysC/P", 0)]
)
def test_a_flag_that_disagrees_wins_with_a_warning(tmp_path, caplog, flag, used, warned):
    assert study_settings(sdrf(tmp_path, [AGENT], [LYS_C]), None, enzyme=flag).index.enzyme == used
    assert sum(record.levelname == "WARNING" for record in caplog.records) == warned


@pytest.mark.parametrize(
    ("column", "rows", "cause", "flag"),
    [
        (AGENT, [[LYS_C], ["Trypsin"]], "row 2 declares lys-c/p .* row 3 trypsin", {"enzyme": "trypsin"}),
        (AGENT, [["NT=Papain"]], "row 2: the cleavage agent 'NT=Papain'", {"enzyme": "trypsin"}),
        (MOD, [["NT=Strange;TA=C;MT=fixed"]], "no mass", {"fixed_mods": "+10@C"}),
        (MOD, [["NT=Phospho;MT=variable"]], "which residues", {"variable_mods": "Phospho@S"}),
    ],
)
def test_what_cannot_be_told_is_refused_unless_a_flag_says_it(tmp_path, caplog, column, rows, cause, flag):
    path = sdrf(tmp_path, [column], *rows)
    with pytest.raises(InputError, match=cause):
        study_settings(path, None)
    assert flag.items() <= study_settings(path, None, **flag).flat().items()
    assert "is used" in caplog.text
    assert study_settings(path, None, library=tmp_path / "library.tsv") == study_settings(None, None)
