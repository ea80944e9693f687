"""One chain of Stan's own NUTS, in a process of the program's executable.

Under a smooth filter Stan adapts as usual, from a good start and a good first metric. Under a
rough one its adaptation would drive the step size to zero, so the warm-up of `chain` finds the step
size and metric, and Stan samples with both fixed, as the paper's p-NUTS does. The same serves a
posterior that is too narrow for Stan's estimate of the metric.
"""

from __future__ import annotations

import collections
import math
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import stanio

from pystanpf.density.problem import Array
from pystanpf.density.target import ProgramError, Target
from pystanpf.program.built import executable_for
from pystanpf.running.monitor import LOOK_EVERY, Monitor, Stopped
from pystanpf.sources import chain, hmc
from pystanpf.sources.chain import Chain, Draws, Dynamics, Plan

# cmdstanpy's names, and Stan's.
STAN_ADAPTATION = {
    "adapt_init_phase": "init_buffer",
    "adapt_metric_window": "window",
    "adapt_step_size": "term_buffer",
}
OPTIONS = (
    *STAN_ADAPTATION, "max_treedepth", "threads_per_chain", "output_dir", "time_fmt",
    "save_latent_dynamics", "save_profile", "show_console", "refresh",
)  # fmt: skip
# Stan adds about 5e-5 to each variance that it estimates, which would swamp one below this.
LEAST_VARIANCE = 1e-5
STARTS = 3  # Of a process that something else keeps killing.

_STATS: dict[str, tuple[str, type]] = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


def warm_up(plan: Plan, monitor: Monitor) -> tuple[chain.State, Dynamics, chain.History]:
    target = Target(plan.problem, plan.settings, monitor.quietly())
    step = hmc.transition(target, hmc.lasting(plan.options["duration"]), probe=plan.rough)
    state, rng = chain.first_state(target, plan.start), np.random.default_rng(plan.seed)
    return chain.warm_up(step, state, plan.dynamics, plan.warmup, rng, monitor)


def rough_depth(duration: float, dynamics: Dynamics) -> int:
    """Return a limit for the trees of a rough filter, whose gradient can hide the U-turn."""
    depth = math.ceil(math.log2(max(4 * duration / dynamics.step_size, 1)))
    return min(max(depth, 4), 7 if dynamics.tune_metric else 10)


def stan_can_adapt(dynamics: Dynamics, rough: bool, metric: str | None) -> bool:
    """Stan adapts the step size and the metric together, unless the metric is the identity."""
    if rough or not dynamics.tune_step:
        return False
    if metric == "unit_e":
        return True
    mass = dynamics.metric.inverse_mass
    variances = np.linalg.eigvalsh(mass) if dynamics.metric.dense else mass
    return dynamics.tune_metric and bool(variances.min() > LEAST_VARIANCE)


def run_nuts(plan: Plan, monitor: Monitor) -> Chain:
    options, dynamics, start = dict(plan.options), plan.dynamics, plan.start
    asked = options["adapt_engaged"] or any(name in options for name in STAN_ADAPTATION)
    stan_adapts = asked or stan_can_adapt(dynamics, plan.rough, options["metric"])
    skip = plan.warmup if stan_adapts else 0

    warmup, warmup_gradients = None, 0
    if skip >= 150:  # The chain starts in the bulk, so spend less than Stan does on getting there.
        options = {"adapt_init_phase": skip // 12, "adapt_metric_window": skip // 6, **options}
    if not skip:
        state, dynamics, history = warm_up(plan, monitor)
        start, warmup_gradients = state.position, sum(entry[1].gradients for entry in history)
        if plan.save_warmup and history:
            warmup = chain.record(plan, history, np.random.default_rng(plan.seed))
    depth = rough_depth(options["duration"], dynamics) if plan.rough else 10
    options.setdefault("max_treedepth", depth)

    columns, table, positions = _call_stan(plan, start, dynamics, skip, options, monitor)
    if len(table) <= skip:
        raise Stopped

    def rows(selection: slice) -> Draws:
        part = table[selection]
        stats: dict[str, Any] = {
            new: part[:, columns.index(old)].astype(kind) for old, (new, kind) in _STATS.items()
        }
        stats["reached_max_treedepth"] = stats["tree_depth"] >= options["max_treedepth"]
        return Draws(part[:, [not name.endswith("__") for name in columns]], stats)

    steps = table[:, columns.index("n_leapfrog__")] + 1  # Stan evaluates the start again.
    return Chain(
        draws=rows(slice(skip, None, plan.thin)),
        positions=positions[skip :: plan.thin],
        warmup=rows(slice(skip)) if plan.save_warmup and skip else warmup,
        warmup_gradients=warmup_gradients + int(steps[:skip].sum()),
        sampling_gradients=int(steps[skip:].sum()),
    )


def _call_stan(
    plan: Plan,
    start: Array,
    dynamics: Dynamics,
    warmup: int,
    options: Mapping[str, Any],
    monitor: Monitor,
) -> tuple[list[str], Array, Array]:
    """Return Stan's column names, its rows and their unconstrained points, as far as it came.

    The points are Stan's own, since constraining can lose part of one: a `unit_vector`'s length.
    """
    problem = plan.problem
    with tempfile.TemporaryDirectory(prefix="pystanpf-") as scratch:
        kept = Path(options.get("output_dir") or scratch, f"chain-{plan.chain}")
        kept.mkdir(parents=True, exist_ok=True)
        stem = f"{problem.model.name}-{time.strftime(options.get('time_fmt', '%Y%m%d%H%M%S'))}"
        output = kept / f"{stem}.csv"
        latent, profile = (
            Path(kept if options.get(option) else scratch, f"{stem}-{kind}.csv")
            for kind, option in [
                ("diagnostic", "save_latent_dynamics"),
                ("profile", "save_profile"),
            ]
        )
        data, inits, metric = (
            Path(scratch, f"{name}.json") for name in ("data", "inits", "metric")
        )
        # The bundled executable reads omit_generated__, and CmdStan ignores it.
        omitted = ',"omit_generated__":1}' if options["omit_generated"] else "}"
        data.write_text(problem.json(plan.settings)[:-1] + omitted)
        stanio.write_stan_json(str(inits), problem.as_variables(start))
        stanio.write_stan_json(str(metric), {"inv_metric": dynamics.metric.inverse_mass})

        words = [executable_for(problem.model, plan.settings), f"id={plan.chain}"]
        words += ["random", f"seed={problem.stan_seed}", "data", f"file={data}", f"init={inits}"]
        words += [
            "output",
            f"file={output}",
            f"diagnostic_file={latent}",
            f"profile_file={profile}",
        ]
        words += [f"refresh={options.get('refresh', 1)}", "sig_figs=17", "method=sample"]
        words += [f"num_samples={plan.draws * plan.thin}", f"num_warmup={warmup}", "save_warmup=1"]
        words += ["algorithm=hmc", "engine=nuts", f"max_depth={options['max_treedepth']}"]
        if options["metric"] == "unit_e":
            words += ["metric=unit_e"]
        else:
            words += [f"metric={'dense_e' if dynamics.metric.dense else 'diag_e'}"]
            words += [f"metric_file={metric}"]
        words += [f"stepsize={dynamics.step_size}", "adapt", f"engaged={int(warmup > 0)}"]
        words += [f"delta={dynamics.adapt_delta}"]
        words += [f"{word}={options[k]}" for k, word in STAN_ADAPTATION.items() if k in options]
        _run(words, plan.chain, options, monitor)

        (columns, table), (_, points) = _read(output), _read(latent)
    count, first = min(len(table), len(points)), len(_STATS)
    return columns, table[:count], points[:count, first : first + problem.size]


def _run(words: list[str], number: int, options: Mapping[str, Any], monitor: Monitor) -> None:
    """Run Stan to its end, or until the task is stopped."""
    environment = {**os.environ, "STAN_NUM_THREADS": str(options.get("threads_per_chain", 1))}
    done = monitor.done
    said: collections.deque[str] = collections.deque(maxlen=12)

    def listen(lines: Any) -> None:
        for line in lines:
            if options.get("show_console"):
                print(f"Chain [{number}] {line}", end="")
            if "Iteration:" in line:
                monitor.done += options.get("refresh", 1)
                said.clear()
            else:
                said.append(line)

    for _ in range(STARTS):
        monitor.done = done
        # In a session of its own, Ctrl-C does not reach it. If Python is killed, the pipe ends it.
        with subprocess.Popen(
            words,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            errors="replace",
            start_new_session=True,
        ) as process:
            listener = threading.Thread(target=listen, args=(process.stdout,), daemon=True)
            listener.start()
            try:
                while listener.is_alive() and not monitor.stopped:
                    listener.join(LOOK_EVERY / 2)
                if not monitor.stopped:
                    process.wait()
            finally:
                process.kill()
                listener.join()
        if monitor.stopped or process.returncode == 0:
            return
        if -process.returncode not in (signal.SIGTERM, getattr(signal, "SIGKILL", None)):
            break
    raise ProgramError(
        f"Stan ended chain {number} with code {process.returncode}:\n{''.join(said)}"
    )


def _read(file: Path) -> tuple[list[str], Array]:
    """Read Stan's CSV, less any last line that it was stopped in the middle of."""
    text = file.read_text(errors="replace") if file.exists() else ""
    lines = [line for line in text.split("\n")[:-1] if line and not line.startswith("#")]
    if len(lines) < 2:
        raise Stopped
    return lines[0].split(","), np.loadtxt(lines[1:], delimiter=",", ndmin=2)
