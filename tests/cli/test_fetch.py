"""`jaxmig fetch`, against a server on loopback."""

import gzip
import socket
from email.utils import formatdate
from types import SimpleNamespace

import numpy as np
import pytest
import stand_ins
from stand_ins import INDICATORS, STOCKS, serving

from jaxmig import JaxmigError, io
from jaxmig.io._sources import _fetch


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(_fetch, "_PAUSES", (0, 0))


def test_everything_arrives_and_is_kept(run, tmp_path, un_files):
    asked = []
    with serving(un_files, lambda request, _: asked.append(request.path)) as address:
        first = run("fetch", "--mirror", address)
        assert first.status == 0 and "Next: jaxmig flows" in first.err and not first.out
        saved = {path.name: path.read_bytes() for path in (tmp_path / "data").iterdir()}
        assert saved == {path.name: path.read_bytes() for path in un_files.iterdir()}
        packed = tmp_path / "data" / INDICATORS
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
        assert run("fetch", "--mirror", address).err.count("Kept") == len(asked) == 7
    stocks = io.read_stocks(tmp_path / "data" / STOCKS)
    found = stocks.sel(
        birthplace=stand_ins.CODES, residence=stand_ins.CODES, sex=["male", "female"]
    )
    np.testing.assert_array_equal(found.transpose(*found.dims[::-1]), stand_ins.stocks())
    assert io.read_distances(tmp_path / "data/dist_cepii.dta").shape == (24, 24)


FAULTS = {
    "moved": (lambda r, body: r.send(404), "has moved"),
    "page": (lambda r, body: r.send(200, b"\n<!DOCTYPE html><html>Sign in"), "web page"),
    "other": (lambda r, body: r.send(200, b'{"error": 1}'), "not hold the expected"),
    "cut": (lambda r, body: r.send(200, body[:999], Content_Length=len(body)), "broke off"),
    "short": (lambda r, body: r.send(200, body[:-99]), "cut short"),
    "busy": (lambda r, body: r.send(503), "HTTP 503"),
    "loop": (lambda r, body: r.send(302, Location=r.path), "leads nowhere"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("name", "other"), [(STOCKS, INDICATORS), (INDICATORS, STOCKS)])
def test_a_failure_says_what_to_do_by_hand(run, tmp_path, un_files, fault, name, other):
    answer, words = FAULTS[fault]
    with serving(un_files, lambda r, body: name in r.path and answer(r, body)) as address:
        result = run("fetch", "stocks", "indicators", "--mirror", address, "--out", "un")
    message = result.err.splitlines()[-1]
    assert result.status == 1 and words in message and name in message
    assert "un.org" in message and str(tmp_path / "un") in message
    assert [path.name for path in (tmp_path / "un").iterdir()] == [other]


def test_it_tries_again_and_follows_a_redirection(tmp_path, un_files):
    script = [
        FAULTS["busy"][0],
        FAULTS["cut"][0],
        lambda r, _: r.send(301, Location=f"/new{r.path}"),
    ]
    with serving(un_files, lambda r, body: script and script.pop(0)(r, body)) as address:
        (path,) = io.fetch("stocks", tmp_path, mirror=address)
    assert path.read_bytes() == (un_files / STOCKS).read_bytes()


def without_length(body, **headers):
    """An answer whose end is only that of the connection."""

    def answer(request, _):
        request.send_response(200)
        for name, value in headers.items():
            request.send_header(name.replace("_", "-"), value)
        request.end_headers()
        request.wfile.write(body)
        return True

    return answer


@pytest.mark.parametrize("kind", ["encoded", "stata", "member"])
def test_a_download_without_a_length_is_taken_only_when_whole(tmp_path, un_files, kind):
    name, file = ("distances", "dist_cepii.dta") if kind == "stata" else ("indicators", INDICATORS)
    whole, headers = (un_files / file).read_bytes(), {}
    sent, cut = whole, whole[: len(whole) // 2]
    if kind != "stata":
        lines = gzip.decompress(whole).splitlines(keepends=True)
        cut, rest = (gzip.compress(b"".join(x), 1) for x in (lines[:2500], lines[2500:]))
        sent = whole = cut + rest
    if kind == "encoded":
        whole, headers = b"".join(lines), {"Content_Encoding": "gzip"}
        sent = gzip.compress(whole, 1)
        cut = sent[: len(sent) // 2]
    with (
        serving(un_files, without_length(cut, **headers)) as address,
        pytest.raises(JaxmigError, match="cut short"),
    ):
        io.fetch(name, tmp_path, mirror=address)
    assert not list(tmp_path.iterdir())
    script = [without_length(body, **headers) for body in (cut, sent, sent)]
    with serving(un_files, lambda *asked: script.pop(0)(*asked)) as address:
        (path,) = io.fetch(name, tmp_path, mirror=address)
    assert path.read_bytes() == whole


def test_the_servers_own_pause_is_obeyed(tmp_path, un_files, monkeypatch):
    slept, script = [], ["7", formatdate(1_000_090, usegmt=True)]
    monkeypatch.setattr(_fetch, "time", SimpleNamespace(sleep=slept.append, time=lambda: 1e6))
    with serving(un_files, lambda r, _: script and r.send(429, Retry_After=script.pop(0))) as url:
        io.fetch("stocks", tmp_path, mirror=url)
        assert slept == [7, 90]
        script += ["3600", "never asked"]
        with pytest.raises(JaxmigError, match="left alone for 60 minutes"):
            io.fetch("wpp", tmp_path, mirror=url)
    assert slept == [7, 90] and script == ["never asked"]


def test_a_proxy_is_used(tmp_path, un_files, monkeypatch):
    asked = []
    with serving(tmp_path) as empty, serving(un_files, lambda r, _: asked.append(r.path)) as proxy:
        monkeypatch.setenv("http_proxy", proxy)
        monkeypatch.delenv("no_proxy")
        monkeypatch.delenv("NO_PROXY", raising=False)
        io.fetch("distances", tmp_path / "un", mirror=empty)
    assert asked == [f"{empty}/dist_cepii.dta"]


def test_no_answer_leaves_nothing(run, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = run("fetch", "--mirror", f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert result.status == 1 and "127.0.0.1 did not answer" in result.err
    assert not list(tmp_path.iterdir())


def test_a_wrong_file_is_not_overwritten(run, tmp_path):
    (tmp_path / STOCKS).write_text("<html>")
    result = run("fetch", "stocks", "--out", tmp_path)
    assert result.status == 1 and "delete it" in result.err
    assert (tmp_path / STOCKS).read_text() == "<html>"
    assert "Choose stocks" in run("fetch", "stock").err
