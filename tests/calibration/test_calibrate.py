"""`calibrate` on a few short fits: its ranks, its stored runs, its executors and its errors."""

import json
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import pystanpf
from tests import support
from tests.calibration.studies import linear_gaussian_prior, volatility_prior

SHORT = {"chains": 1, "draws": 99, "warmup": 50, "correct": False}


def calibrate(data=None, prior=volatility_prior, model="stochastic_volatility", **options):
    options = {"replications": 3, "seed": 1, "show_progress": False, **SHORT, **options}
    return pystanpf.calibrate(support.build(model), data or {"T": 8}, prior, **options)


def noise(at, rng):
    return {"y": rng.normal(0, np.exp(at["mu"] / 2), 8)}


class Counting(ThreadPoolExecutor):
    """Counts its tasks, and is interrupted in any beyond a limit."""

    def __init__(self, limit=np.inf):
        super().__init__(1)
        self.limit, self.count = limit, 0

    def submit(self, task, /, *args):
        def interrupt(*args):
            raise KeyboardInterrupt

        self.count += 1
        return super().submit(task if self.count <= self.limit else interrupt, *args)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return calibrate(directory=folder), folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored[1], tmp_path / "run")


@pytest.mark.e2e
@pytest.mark.filterwarnings("ignore::pystanpf.PosteriorWarning")
def test_a_rank_counts_the_draws_below_the_truth(stored):
    result = stored[0]
    assert (result.ranks.shape, result.draws, result.failed) == ((3, 3), 99, 0)
    assert len({truth["mu"] for truth in result.fits["truth"]}) == 3
    row = result.fits.loc[2]
    model, data = support.build("stochastic_volatility"), {"T": 8, **row["simulated"]}
    fit = pystanpf.sample(model, data, seed=row["seed"], show_progress=False, **SHORT)
    for name, truth in row["truth"].items():
        assert result.ranks.loc[2, name] == (fit.posterior[name].values < truth).sum()
    assert row["warnings"] == fit.attrs["warnings"]


def test_an_interrupted_run_resumes_without_repeating_a_fit(stored, tmp_path, capsys):
    with Counting(limit=2) as executor, pytest.raises(KeyboardInterrupt):
        calibrate(directory=tmp_path, executor=executor)
    with Counting() as executor:
        resumed = calibrate(directory=tmp_path, executor=executor, seed=None, show_progress=True)
        assert executor.count == 1
        assert "Calibrating: 2 stored, and 1 to fit" in capsys.readouterr().err
        assert resumed.ranks.equals(stored[0].ranks)
        fewer = calibrate(directory=tmp_path, executor=executor, replications=2)
        assert executor.count == 1
        assert fewer.ranks.equals(resumed.ranks[:2])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed"),
        ({"data": {"T": 9}}, "data"),
        ({"draws": 100}, "options"),
        ({"settings": pystanpf.Settings(particles=64)}, "options"),
        ({"simulator": noise}, "simulator"),
        ({"prior": lambda rng: volatility_prior(rng) | {"mu": 0.0}}, "prior"),
        ({"model": "linear_gaussian", "prior": linear_gaussian_prior}, "program"),
    ],
)
def test_a_run_with_other_inputs_is_refused(folder, change, named):
    with pytest.raises(ValueError, match=f"differs in {named}"):
        calibrate(directory=folder, **change)


def test_another_custom_simulator_is_refused(tmp_path):
    first = calibrate(directory=tmp_path, simulator=noise, replications=1)
    assert calibrate(directory=tmp_path, simulator=noise, replications=1).fits.equals(first.fits)
    with pytest.raises(ValueError, match="differs in simulator"):
        calibrate(directory=tmp_path, simulator=lambda at, rng: {"y": 2 * noise(at, rng)["y"]})


def test_versions_and_damage(stored, folder):
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | {"pystanpf_calibration_format": 2}))
    with pytest.raises(ValueError, match="has format 2"):
        calibrate(directory=folder)

    (folder / "run.json").write_text(json.dumps(manifest | {"pystanpf_version": "0.0"}))
    assert calibrate(directory=folder).ranks.equals(stored[0].ranks)
    with pytest.raises(ValueError, match="differs in version"):
        calibrate(directory=folder, replications=4)

    for damage in "{", "{}":
        (folder / "replication-00001.json").write_text(damage)
        with pytest.raises(ValueError, match=r"replication-00001\.json is damaged"):
            calibrate(directory=folder)
    (folder / "run.json").unlink()
    with pytest.raises(ValueError, match=r"no run\.json"):
        calibrate(directory=folder)


def test_failures_are_counted_and_stored(stored, tmp_path):
    mu = [truth["mu"] for truth in stored[0].fits["truth"]]

    def simulator(at, rng):
        if at["mu"] == mu[1]:
            raise OverflowError("too large")
        return {"y": np.full(8, 1e200)} if at["mu"] == mu[2] else noise(at, rng)

    result = calibrate(simulator=simulator, directory=tmp_path)
    assert result.failed == 2
    assert not result.passed(level=1e-9)
    assert list(result.ranks["mu"].isna()) == [False, True, True]
    assert result.fits["error"][1] == "simulation: OverflowError: too large"
    assert result.fits["error"][2].startswith("fit: RuntimeError: Stan rejects")
    assert "2 failed" in repr(result)
    assert "2 failed" in result.plot(axes=Figure().subplots(3))[0].get_title()
    with Counting(limit=0) as executor:
        assert calibrate(simulator=simulator, directory=tmp_path, executor=executor).failed == 2
    with pytest.raises(RuntimeError, match=r"Every replication failed.*Stan rejects"):
        calibrate(simulator=lambda at, rng: {"y": np.full(8, 1e200)}, replications=1)


def test_processes_give_the_same_ranks(stored):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        result = calibrate(executor=executor, prior=lambda rng: volatility_prior(rng))
    assert result.ranks.equals(stored[0].ranks)


def test_dask_gives_the_same_ranks(stored, tmp_path):
    distributed = pytest.importorskip("distributed")
    one = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **one) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = calibrate(executor=client.get_executor(), directory=tmp_path)
    assert result.ranks.equals(stored[0].ranks)
    assert len(list(tmp_path.glob("replication-*.json"))) == 3


def test_the_plot_shows_the_ecdf_less_the_uniform_one(stored):
    result = stored[0]
    (ax,) = result.plot(var_names=["phi"], axes=[Figure().subplots()])
    x, excess = ax.lines[0].get_data()
    fractional = (result.ranks["phi"].to_numpy() + 0.5) / 100
    assert excess == pytest.approx([np.mean(fractional < each) - each for each in x])
    assert ax.get_title().startswith("phi: p =")
    with pytest.raises(ValueError, match="the scalars are"):
        result.plot(var_names=["nu"])
    with pytest.raises(ValueError, match="level is 95"):
        result.passed(95)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": {"mu": 0}}, TypeError, "prior must be a function"),
        ({"prior": lambda rng: 0.5}, TypeError, "prior must return a mapping"),
        ({"prior": lambda rng: {"mu": 0}}, ValueError, r"lacks \['phi', 'sigma'\]"),
        ({"simulator": lambda at, rng: np.zeros(8)}, TypeError, "simulator must return"),
        ({"simulator": lambda at, rng: {"y": np.zeros(7)}}, RuntimeError, "dims declared"),
        ({"replications": 0}, ValueError, "replications must be"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"sampler": "gibbs"}, ValueError, "sampler must be"),
        ({"drawz": 10}, TypeError, "drawz"),
    ],
)
def test_a_slip_is_one_error_before_any_fit(tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        calibrate(directory=tmp_path, **options)
    assert not list(tmp_path.iterdir())
