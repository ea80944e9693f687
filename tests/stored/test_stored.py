"""What a release wrote must open in every later one. Never rewrite these files; add new ones."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.calibration.revisions import earlier_forms
from pystanpf.running.checkpoint import Checkpoint
from tests import support
from tests.calibration import studies
from tests.inference import cases

HERE = Path(__file__).parent
STORED_SIZE = {"chains": 1, "draws": 100}
STORED_MEANS = [-0.3796112923, -0.0508537047, 0.20655014]

pytestmark = pytest.mark.e2e


def test_a_fit_of_format_1():
    fit = arviz_compat.load().from_netcdf(str(HERE / "fit-1.nc"))
    means = pystanpf.compare({"stored": fit})["mean"]
    assert means.tolist() == pytest.approx([0.0123951156, 0.0573578219, 0.1754214963])
    assert Settings(**json.loads(fit.attrs["settings"])).particles == 32


def test_a_fit_of_format_2():
    load = arviz_compat.load().from_netcdf
    fit, older = load(str(HERE / "fit-2.nc")), load(str(HERE / "fit-1.nc"))
    assert pystanpf.compare({"stored": fit})["mean"].tolist() == pytest.approx(STORED_MEANS)
    assert Settings(**json.loads(fit.attrs["settings"])).resampling == "ordered"
    with pytest.warns(UserWarning, match="evidence"):
        pystanpf.compare({"stored": fit, "older": older})


def test_a_checkpoint_of_format_1(tmp_path):
    """It is from the call that made fit-2.nc. Another build may round, and so draw, otherwise."""
    folder = shutil.copytree(HERE / "checkpoint-1", tmp_path / "run")
    stored = Checkpoint(folder)
    batches = [stored.results(file.stem) for file in (folder / "steps").iterdir()]
    assert len(batches) > 10 and all(batches)
    data = {"T": 5, "y": [0.3, -1.2, 0.8, 0.1, -0.5]}
    fit = cases.sample(
        support.build("stochastic_volatility"), data, seed=None, checkpoint=folder, **STORED_SIZE
    )
    assert fit.attrs["seed"] == 7
    table = pystanpf.compare({"resumed": fit})
    assert np.all(
        np.abs(table["mean"] - STORED_MEANS) < 4 * table["sd"] * np.sqrt(2 / table["ess"])
    )


def test_a_calibration_of_format_1(tmp_path):
    """A run holds a digest of its program, so an edit to the model must go in revisions.py."""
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


def test_a_calibration_of_a_ready_made_model_that_has_since_been_edited(tmp_path):
    def prior(rng):
        return {
            "b": rng.normal(0, 0.5, 1),
            "phi": rng.uniform(-0.5, 0.5),
            "sigma": rng.gamma(2, 0.2),
        }

    directory = shutil.copytree(HERE / "calibration-1-poisson", tmp_path / "run")
    options = {"chains": 1, "draws": 50, "settings": Settings(particles=32), "directory": directory}
    data = {"T": 5, "K": 1, "Z": np.ones((5, 1))}
    result = pystanpf.calibrate(
        support.build("poisson_ar1"), data, prior, replications=3, **options
    )
    assert result.ranks.values[:2].tolist() == [[41, 36, 36], [34, 35, 1]]
    assert (directory / "replication-00002.json").exists()


def test_each_recorded_edit_leads_back_to_a_released_file():
    """A user's program holds these too, if it includes them."""
    released = {
        "models/poisson_ar1.stan": "fa49950b6694a471",
        "pystanpf.stanfunctions": "8f08a3232e2fbc97",
    }
    for name, digest in released.items():
        forms = earlier_forms([Path(pystanpf.get_include(), name).read_text()])
        assert digest in [hashlib.sha256(text.encode()).hexdigest()[:16] for (text,) in forms], name
