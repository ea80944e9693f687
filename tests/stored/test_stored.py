"""What a release wrote must open in every later one. Never rewrite these files; add new ones."""

import json
import shutil
from pathlib import Path

import pytest

import pystanpf
from pystanpf import Settings, arviz_compat
from tests import support
from tests.calibration import studies

HERE = Path(__file__).parent

pytestmark = pytest.mark.e2e


def test_a_fit_of_format_1():
    fit = arviz_compat.load().from_netcdf(str(HERE / "fit-1.nc"))
    means = pystanpf.compare({"stored": fit})["mean"]
    assert means.tolist() == pytest.approx([0.0123951156, 0.0573578219, 0.1754214963])
    assert Settings(**json.loads(fit.attrs["settings"])).particles == 32


def test_a_calibration_of_format_1(tmp_path):
    """A run holds a digest of its program, so this fails if the ready-made model is edited."""
    directory = shutil.copytree(HERE / "calibration-1", tmp_path / "run")
    manifest = directory / "run.json"  # As for a model that has since moved to the faster kernel.
    manifest.write_text(manifest.read_text().replace('"compiled"', '"autodiff"'))
    options = {"chains": 1, "draws": 50, "settings": Settings(particles=32), "directory": directory}
    model = support.build("stochastic_volatility")
    result = pystanpf.calibrate(
        model, {"T": 5}, studies.volatility_prior, replications=2, **options
    )
    assert result.ranks.values.tolist() == [[41, 46, 46], [13, 2, 8]]
    stored = json.loads((directory / "replication-00001.json").read_text())
    assert result.fits["seconds"][1] == stored["seconds"]  # It was read, not run again.
