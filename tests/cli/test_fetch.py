"""`jaxmig fetch`, against a server on loopback."""

import gzip
import socket

import numpy as np
import pytest
import stand_ins
from stand_ins import INDICATORS, STOCKS, serving

from jaxmig import io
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
