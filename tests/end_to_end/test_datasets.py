import hashlib
import http.server
import threading

import numpy as np
import pytest

from msm_jax import datasets

# Made-up rows in the layout of the source file.
CONTENT = b"color,luminosity,log(density)\n1.5,-18.5,-11\n4.5,-20.5,0\n2.5,-22.5,1\n2,-20.5,0\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.server.content)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.content = 0, CONTENT
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(
            datasets, "_SDSS_URL", f"http://127.0.0.1:{server.server_port}/sdss.csv"
        )
        monkeypatch.setattr(datasets, "_SDSS_SHA256", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setenv("MSM_JAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


def test_galaxy():
    y = datasets.galaxy()
    assert (len(y), y.min(), y.max()) == (82, 9.172, 34.279) and 26.96 in y and 26.69 not in y


def test_sdss_is_downloaded_once_then_filtered_and_grouped(server):
    first, second = datasets.sdss(), datasets.sdss()
    assert server.requests == 1
    np.testing.assert_array_equal(first.color, [1.5, 2.5, 2])
    np.testing.assert_array_equal(second.group, ["L1 D1", "L5 D5", "L3 D3"])


def test_a_path_needs_no_download_but_the_right_checksum(server, tmp_path):
    path = tmp_path / "sdss.csv"
    path.write_bytes(CONTENT.replace(b"\n", b"\r\n"))
    assert len(datasets.sdss(path).color) == 3 and server.requests == 0
    path.write_bytes(CONTENT[:-3])
    with pytest.raises(ValueError, match="checksum"):
        datasets.sdss(path)


def test_a_wrong_download_is_not_cached(server, tmp_path):
    server.content = b"<html>Sign in to this network</html>"
    with pytest.raises(ValueError, match="checksum"):
        datasets.sdss()
    assert not list(tmp_path.rglob("*.*"))


def test_offline(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(ConnectionError, match=r"Could not download.*path="):
        datasets.sdss()
