"""``--download``, against a server on loopback."""

import hashlib
import io
import json
import os
import time
import zipfile
from email.utils import formatdate

import pytest

from jaxeeg import InputError, __version__
from jaxeeg.data.datasets.dtu import DTU
from jaxeeg.data.datasets.eegmat import EEGMAT
from jaxeeg.data.datasets.eegmmidb import EEGMMIDB
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.datasets.phyaat import PHYAAT
from jaxeeg.data.datasets.shin import SHIN
from jaxeeg.data.download import download, download_audio
from jaxeeg.data.locate import check_audio
from tests.helpers import run, tar_gz

S1 = "/records/4004271/files/S1.mat?download=1"
LISTING = "/api/records/4004271"


@pytest.fixture
def server(server, kul):
    body = (kul / "S1.mat").read_bytes()
    listing = {"files": [{"key": "S1.mat", "checksum": f"md5:{hashlib.md5(body).hexdigest()}"}]}
    server.files = {S1: body, LISTING: json.dumps(listing).encode()}
    return server


def fetch(server, folder):
    flags = f"--download --mirror {server.url} --subjects 1 --model csp --dry-run"
    return run("--data", folder, flags)


def test_retries_until_the_checksum_matches_and_then_stays_offline(server, tmp_path, capsys):
    server.faults = {S1: ["busy", 1000, "corrupt"], LISTING: ["busy"]}
    assert fetch(server, tmp_path / "new") == 0
    assert (tmp_path / "new/S1.mat").read_bytes() == server.files[S1]
    assert server.requests == [LISTING] * 2 + [S1] * 4
    assert "100%" in capsys.readouterr().err
    assert fetch(server, tmp_path / "new") == 0
    assert len(server.requests) == 6


@pytest.mark.parametrize(("fault", "named"), [("corrupt", "MD5 hash"), ("busy", "503")])
def test_a_file_that_stays_bad_is_reported_and_not_kept(server, tmp_path, capsys, fault, named):
    server.faults = {S1: [fault] * 9}
    assert fetch(server, tmp_path) == 2
    assert named in capsys.readouterr().err
    assert not list(tmp_path.glob("[!.]*"))


def test_we_name_ourselves_and_the_umask_sets_the_mode(server, tmp_path):
    usual = os.umask(0o027)
    try:
        download(KUL, tmp_path, ["S1"], server.url)
    finally:
        os.umask(usual)
    assert [sent["User-Agent"] for sent in server.headers] == [f"jaxeeg/{__version__}"] * 2
    assert (tmp_path / "S1.mat").stat().st_mode & 0o777 == 0o640


def ranges(server):
    return [sent["Range"] for sent in server.headers[1:]]


def test_cuts_are_resumed_for_as_long_as_each_try_gets_further(server, tmp_path):
    server.faults = {S1: [2**16] * 9}
    download(KUL, tmp_path, ["S1"], server.url)
    assert (tmp_path / "S1.mat").read_bytes() == server.files[S1]
    assert ranges(server) == [None, *(f"bytes={i * 2**16}-" for i in range(1, 10))]
    assert {path.name for path in tmp_path.iterdir()} <= {"S1.mat", ".kul.lock"}


@pytest.mark.parametrize("fault", [None, "whole"])
def test_the_next_run_resumes_even_if_the_host_ignores_the_range(server, tmp_path, fault):
    server.faults = {S1: [2**17, *["busy"] * 6, fault]}
    with pytest.raises(InputError, match="What has arrived is kept"):
        download(KUL, tmp_path, ["S1"], server.url)
    assert server.waits_s == [2, 4, 8, 16, 30, 60]
    download(KUL, tmp_path, ["S1"], server.url)
    assert ranges(server)[-1] == "bytes=131072-" and server.requests.count(S1) == 8
    assert (tmp_path / "S1.mat").read_bytes() == server.files[S1]


@pytest.mark.parametrize(("surplus", "n_requests"), [(b"", 1), (b"more", 2)])
def test_a_partial_file_that_lacks_nothing(server, tmp_path, surplus, n_requests):
    (tmp_path / ".S1.mat.partial").write_bytes(server.files[S1] + surplus)
    download(KUL, tmp_path, ["S1"], server.url)
    assert (tmp_path / "S1.mat").read_bytes() == server.files[S1]
    assert server.requests.count(S1) == n_requests


def test_two_versions_of_a_file_with_no_checksum_are_never_mixed(server, tmp_path):
    old, new = (tar_gz({"n": os.urandom(2**17)}) for _ in range(2))
    server.files, server.faults = {"/S1.tar.gz": old}, {"/S1.tar.gz": [2**16, *["busy"] * 6]}
    with pytest.raises(InputError, match="503"):
        download(PHYAAT, tmp_path, ["S1"], server.url)
    server.files["/S1.tar.gz"] = new
    download(PHYAAT, tmp_path, ["S1"], server.url)
    assert (tmp_path / "S1.tar.gz").read_bytes() == new


def test_retry_after_is_honoured(server, tmp_path):
    pauses = ["45", formatdate(time.time() + 100, usegmt=True), "soon", "7200"]
    server.faults = {S1: [{"Retry-After": pause} for pause in pauses]}
    with pytest.raises(InputError, match="a pause of 120 minutes"):
        download(KUL, tmp_path, ["S1"], server.url)
    assert server.waits_s == [45, pytest.approx(100, abs=10), 8]


def test_a_missing_listing_is_not_waited_for_and_the_advice_names_the_data(server, tmp_path):
    del server.files[LISTING]
    with pytest.raises(InputError, match="404") as raised:
        download(KUL, tmp_path, ["S1"], server.url)
    assert f"files in {tmp_path} yourself" in str(raised.value) and not server.waits_s


def test_zenodos_md5_of_an_archive_is_checked(server, tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as zipped:
        zipped.writestr("S1.mat", "EEG")
    md5 = f"md5:{hashlib.md5(buffer.getvalue()).hexdigest()}"
    listing = json.dumps({"files": [{"key": "EEG.zip", "checksum": md5}]}).encode()
    address = "/records/1199011/files/EEG.zip"
    server.files = {"/api/records/1199011": listing, address: buffer.getvalue() + b"?"}
    with pytest.raises(InputError, match="MD5 hash"):
        download(DTU, tmp_path, ["S1"], server.url)
    assert not list(tmp_path.glob("*EEG*"))
    server.files[address] = buffer.getvalue()
    download(DTU, tmp_path, ["S1"], server.url)
    assert (tmp_path / "S1.mat").read_text() == "EEG"


def test_a_listing_that_is_a_web_page_is_reported(server, tmp_path, capsys):
    server.files[LISTING] = b"<html>Maintenance</html>"
    assert fetch(server, tmp_path) == 2
    assert "doesn't list the checksums" in capsys.readouterr().err


@pytest.mark.parametrize(("dataset", "subject"), [(EEGMMIDB, "S002"), (EEGMAT, "Subject00")])
def test_physionet_fetches_only_missing_files_and_replaces_nothing(
    server, tmp_path, dataset, subject
):
    base, names = f"/files/{dataset.name}/1.0.0/", dataset.files[subject]
    sums = "".join(f"{hashlib.sha256(name.encode()).hexdigest()} {name}\n" for name in names)
    server.files = {base + name: name.encode() for name in names}
    server.files[base + "SHA256SUMS.txt"] = sums.encode()
    (tmp_path / "S002").mkdir()
    (tmp_path / names[0]).write_text("mine")
    download(dataset, tmp_path, [subject], server.url)
    assert [(tmp_path / name).read_text() for name in names] == ["mine", *names[1:]]


@pytest.fixture
def archive(server):
    """Shin's, with two subjects and another task. Each file holds its own name."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as zipped:
        for name in (*SHIN.files["VP001"], *SHIN.files["VP002"], "VP001-EEG/cnt_wg.mat"):
            zipped.writestr(f"top/{name}", f"<{name}>")
    server.files[address := f"/{SHIN.origin.archive}"] = buffer.getvalue()
    return address


def test_shins_archive_is_fetched_once_for_all_subjects(server, archive, tmp_path):
    (tmp_path / "VP002-EEG").mkdir()
    (tmp_path / "VP002-EEG/cnt_dsr.mat").write_text("mine")
    for subject in ("VP001", "VP002"):
        download(SHIN, tmp_path, [subject], server.url)
    found = {p.relative_to(tmp_path).as_posix(): p.read_text() for p in tmp_path.glob("*/*")}
    expected = {name: f"<{name}>" for name in (*SHIN.files["VP001"], *SHIN.files["VP002"])}
    assert found == {**expected, "VP002-EEG/cnt_dsr.mat": "mine"}
    assert server.requests == [archive]


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        (lambda _: b"<html>Moved</html>", "is an HTML page"),
        (lambda whole: whole.replace(b"<VP001-EEG/cnt", b"#VP001-EEG/cnt"), "Bad CRC-32"),
        (lambda whole: whole.replace(b"VP001", b"XX001"), "holds no VP001-EEG/cnt_dsr.mat"),
    ],
)
def test_a_bad_archive_is_named_and_gives_no_file(server, archive, tmp_path, change, saying):
    server.files[archive] = change(server.files[archive])
    with pytest.raises(InputError, match=saying):
        download(SHIN, tmp_path, ["VP001"], server.url)
    assert not list(tmp_path.glob("*/*"))


def test_phyaat_fetches_one_archive_for_each_subject_that_is_missing(server, tmp_path):
    server.files = {f"/S{n}.tar.gz": tar_gz({"n": bytes(n)}) for n in (1, 2)}
    for subjects in (["S2"], ["S1", "S2"]):
        download(PHYAAT, tmp_path, subjects, server.url)
    assert server.requests == ["/S2.tar.gz", "/S1.tar.gz"]
    assert (tmp_path / "S1.tar.gz").read_bytes() == server.files["/S1.tar.gz"]
    server.files["/S3.tar.gz"] = b"<html>Sign in</html>"
    with pytest.raises(InputError, match=r"S3\.tar\.gz is not a gzip file: it is an HTML page"):
        download(PHYAAT, tmp_path, ["S3"], server.url)


STIMULI = "/records/4004271/files/stimuli.zip"
DRY = [f"part{part}_track{track}_dry.wav" for part in (1, 2, 3, 4) for track in (1, 2)]


def serve_stimuli(server, names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as zipped:
        for name in names:
            zipped.writestr(f"stimuli/{name}", b"RIFF....WAVE" + bytes(2**14))
    files = [
        {"key": "stimuli.zip", "checksum": f"md5:{hashlib.md5(buffer.getvalue()).hexdigest()}"}
    ]
    server.files = {STIMULI: buffer.getvalue(), LISTING: json.dumps({"files": files}).encode()}


def test_kuls_dry_audio_is_resumed_checked_and_fetched_once(server, tmp_path):
    serve_stimuli(server, [*DRY, "part1_track1_hrtf.wav", "rep_part1_track1_dry.wav"])
    server.faults = {STIMULI: ["corrupt", 2**16]}
    (mine := tmp_path / DRY[0]).write_text("<html>")
    for _ in range(2):
        download_audio(KUL, tmp_path, ["S1"], server.url)
    assert ranges(server) == [None, None, f"bytes={2**16}-"]
    assert sorted(path.name for path in (tmp_path / "stimuli").iterdir()) == DRY[1:]
    with pytest.raises(InputError, match=f"{mine.name} is not a WAV file: it is an HTML page"):
        check_audio(KUL, tmp_path, ["S1"])


def test_an_archive_that_lacks_a_track_is_named(server, tmp_path):
    serve_stimuli(server, DRY[:-1])
    with pytest.raises(InputError, match=f"stimuli.zip holds no {DRY[-1]}"):
        download_audio(KUL, tmp_path, ["S1"], server.url)
