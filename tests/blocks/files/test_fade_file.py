import pytest

from blocks.files.fade_file import load_fades
from flowgraphs import load_scenario
from otfs_dsp import InputError

ROWS = (30.5, 9.25), (60.0, -1.0), (61.0, 4.0)
FORMS = {
    "plain": b"elevation_deg,fade_db\n30.5,9.25\n60,-1\n61,4",
    "excel in europe": "\ufeffelevation_deg;fade_db\r\n30,5;9,25\r\n60;-1\r\n61;4\r\n;\r\n".encode(),
    "unicode text": "fade_db\televation_deg\n9.25\t30.5\n\u22121\t60\n4\t61\n".encode("utf-16"),
    "with a title": b'Our wood\n\n"Site","Elevation (deg)","Fade (dB)"\nA,"30,5",9.25\nA,60,-1\n# wet\nB,61,4\n',
    "with units": b"elevation_deg,fade_db\n[deg],[dB]\n30.5,9.25\n60,-1\n61,4",
    "numpy": b"# elevation_deg fade_db\n3.05e+01 9.25\n60   -1\n61 4\n",
}


@pytest.fixture
def load(tmp_path):
    def loaded(content):
        (tmp_path / "fades.csv").write_bytes(content)
        return load_fades(tmp_path / "fades.csv")

    return loaded


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_fades(content, load, caplog):
    assert load(content).rows == ROWS and not caplog.records


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"30,9\n", "no line that names the columns"),
        (b"elevation_deg,fade_db\n", "holds no fades"),
        (b"elevation_deg,fade_db\n30,9\n40,deep\n", "line 3: 'deep' is not a number"),
        (b"elevation_deg,fade_db\n120,9\n", "line 2: an elevation is at most 90"),
    ],
)
def test_a_bad_file_is_refused_with_the_line(content, words, load):
    with pytest.raises(InputError, match=words):
        load(content)


def test_gaps_and_gains_are_named(load, caplog):
    assert load(b"elevation_deg,fade_db\n30,-9\n40,\n50,NaN\n").rows == ((30, -9),)
    assert "2 rows lack a value" in caplog.text and "most fades are negative" in caplog.text


def test_a_link_file_names_one_beside_it(load, tmp_path):
    (tmp_path / "link.toml").write_text('[pass]\naltitude_km = 600\nshadowing = "fades.csv"')
    assert load(FORMS["plain"]) == load_scenario(tmp_path / "link.toml").propagation.shadowing
