"""A fit's attributes: numbers and strings, which netCDF can hold. They tell only of what ran."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Sequence
from importlib import metadata
from typing import Any

from pystanpf.population.outcome import Outcome
from pystanpf.program.built import digest_of, sources_of
from pystanpf.results.container import as_array

_PACKAGES = "pystanpf", "cmdstanpy", "bridgestan", "arviz", "numpy"

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_ASIDE = re.compile(  # The start of what has no say in the posterior.
    r"generated\s+quantities\s*\{"
    r"|(?:array\s*\[,*\]\s*)?\w+\s+observation_rng\s*\([^{;]*\{"
)


def density_digest(sources: Sequence[str]) -> str:
    """Identify a program apart from its comments, generated quantities and `observation_rng`."""
    kept = []
    for source in sources:
        text = _COMMENT.sub(lambda found: '""' if found[1] else " ", source)
        while found := _ASIDE.search(text):
            end, depth = found.end(), 1
            while depth and end < len(text):
                end, depth = end + 1, depth + {"{": 1, "}": -1}.get(text[end], 0)
            text = text[: found.start()] + text[end:]
        kept.append("".join(re.sub(r"#\s*include[^\n]*", "", text).split()))
    return digest_of(["", *filter(None, kept)])


def attributes(outcome: Outcome, warnings: list[str], no_panel: str) -> dict[str, Any]:
    problem, progress = outcome.evaluator.problem, outcome.evaluator.progress
    run, bridged = outcome.run, outcome.bridged
    versions = {name: metadata.version(name) for name in _PACKAGES}
    attrs = {
        "inference_library": "pystanpf",
        "inference_library_version": versions["pystanpf"],
        "versions": json.dumps({**versions, "stan": problem.stan_version}),
        "program": digest_of(sources_of(problem.model)),
        "density": density_digest(sources_of(problem.model)),
        "kernel": problem.model.kernel,
        "parameters": " ".join(problem.parameters),
        "sampler": run.sampler if run else "importance",
        "settings": json.dumps(dataclasses.asdict(run.used.settings if run else outcome.exact)),
        "stan_seed": problem.stan_seed,
        "attempts": 1 + (bridged.exchanges + bool(bridged.sweeps) if bridged else 0),
        "value_sd": outcome.value_sd,
        "warnings": "\n".join(warnings),
        "log_evidence": outcome.evidence.log_value,
        "log_evidence_se": outcome.evidence.error,
        "log_evidence_note": outcome.evidence.note,
        **(run.counts if run else {}),
        "gradients": run.counts["warmup_gradients"] + run.counts["sampling_gradients"]
        if run
        else 0,
        "tuning_gradients": progress.gradients["tuning"],
        **{f"{k}_seconds": progress.seconds[k] for k in ("tuning", "sampling", "correction")},
    }
    if others := {name: value for name, value in problem.data.items() if as_array(value) is None}:
        attrs["other_data"] = json.dumps(others)  # No group can hold a tuple.
    attrs["structure"] = f"joint, since {no_panel}"
    if panel := outcome.panel:
        attrs["structure"], attrs["units"] = "panel", panel.logliks.shape[-1]
        attrs["shared_parameters"] = " ".join(panel.shared)
        attrs["unit_parameters"] = " ".join(panel.own)
        attrs["smoothing_error"] = panel.smoothing_error
    if bridged:
        attrs["correction_settings"] = json.dumps(dataclasses.asdict(outcome.exact))
        attrs["pareto_k"] = bridged.weights.pareto_k
        attrs["ess_kept"] = bridged.weights.ess / bridged.weights.smoothed.size
        attrs["steps"], attrs["sweeps"] = bridged.steps, bridged.sweeps
    return attrs
