// Stan's multi.hpp uses this without including it.
#include <boost/range/iterator_range.hpp>

#include <stan/callbacks/interrupt.hpp>
#include <stan/callbacks/json_writer.hpp>
#include <stan/callbacks/unique_stream_writer.hpp>
#include <stan/services/pathfinder/multi.hpp>
#include <stan/services/pathfinder/single.hpp>
#include <vector>

#include "host/run.hpp"

namespace pystanpf::host {

void pathfinder(const Run& run) {
  // Pathfinder writes Eigen types, through overloads that differ between releases of Stan.
  // Stan's own writer has the right ones.
  using Writer = stan::callbacks::unique_stream_writer<std::ofstream>;
  using JsonWriter = stan::callbacks::json_writer<std::ofstream>;

  const Argument& args = run.method();
  const int paths = args["num_paths"].integer();
  const std::vector<Variables> inits = run.inits(paths);
  const int history = args["history_size"].integer();
  const double alpha = args["init_alpha"].real();
  const double tol_obj = args["tol_obj"].real(), tol_rel_obj = args["tol_rel_obj"].real();
  const double tol_grad = args["tol_grad"].real(), tol_rel_grad = args["tol_rel_grad"].real();
  const double tol_param = args["tol_param"].real();
  const int iterations = args["max_lbfgs_iters"].integer();
  const int elbo_draws = args["num_elbo_draws"].integer(), draws = args["num_draws"].integer();
  const bool calculate_lp = args["calculate_lp"].flag();

  Console console;
  Writer csv(run.open_csv("file"), "# ");
  JsonWriter no_diagnostics;
  stan::callbacks::interrupt interrupt;
  std::vector<stan::callbacks::writer> init_writers(paths);
  if (paths == 1) {
    console.check(stan::services::pathfinder::pathfinder_lbfgs_single(
        run.model(), *inits[0], run.seed(), run.id(), run.init_radius(), history, alpha, tol_obj,
        tol_rel_obj, tol_grad, tol_rel_grad, tol_param, iterations, elbo_draws, draws, false,
        run.refresh(), interrupt, console, init_writers[0], csv, no_diagnostics, calculate_lp));
    return;
  }
  std::vector<Writer> no_path_draws;
  for (int i = 0; i < paths; ++i) no_path_draws.emplace_back(nullptr);
  std::vector<JsonWriter> no_path_diagnostics(paths);
  console.check(stan::services::pathfinder::pathfinder_lbfgs_multi(
      run.model(), inits, run.seed(), run.id(), run.init_radius(), history, alpha, tol_obj,
      tol_rel_obj, tol_grad, tol_rel_grad, tol_param, iterations, elbo_draws, draws,
      args["num_psis_draws"].integer(), paths, false, run.refresh(), interrupt, console,
      init_writers, no_path_draws, no_path_diagnostics, csv, no_diagnostics, calculate_lp,
      args["psis_resample"].flag()));
}

}  // namespace pystanpf::host
