// The mode, and draws from the normal approximation around it.

#include <stan/callbacks/interrupt.hpp>
#include <stan/callbacks/json_writer.hpp>
#include <stan/services/optimize/bfgs.hpp>
#include <stan/services/optimize/laplace_sample.hpp>
#include <stan/services/optimize/lbfgs.hpp>
#include <stan/services/optimize/newton.hpp>

#include "host/run.hpp"

namespace pystanpf::host {
namespace {

template <bool Jacobian>
int find_mode(const Run& run, Console& console) {
  namespace services = stan::services::optimize;
  const Argument& args = run.method()["algorithm"].selected();
  const int iterations = run.method()["iter"].integer();
  const bool save = run.method()["save_iterations"].flag();
  const Variables init = run.inits(1)[0];
  CsvWriter csv = run.csv_writer("file");
  stan::callbacks::interrupt interrupt;
  stan::callbacks::writer init_writer;

  if (args.name == "newton") {
    return services::newton<Model, Jacobian>(run.model(), *init, run.seed(), run.id(),
                                             run.init_radius(), iterations, save, interrupt,
                                             console, init_writer, csv);
  }
  const auto call = [&](auto service, auto... history) {
    return service(run.model(), *init, run.seed(), run.id(), run.init_radius(), history...,
                   args["init_alpha"].real(), args["tol_obj"].real(), args["tol_rel_obj"].real(),
                   args["tol_grad"].real(), args["tol_rel_grad"].real(), args["tol_param"].real(),
                   iterations, save, run.refresh(), interrupt, console, init_writer, csv);
  };
  if (args.name == "bfgs") return call(services::bfgs<Model, Jacobian>);
  return call(services::lbfgs<Model, Jacobian>, args["history_size"].integer());
}

template <bool Jacobian>
int draw_around_mode(const Run& run, Console& console) {
  const Argument& args = run.method();
  const Eigen::VectorXd constrained = run.read_draws(args["mode"]).bottomRows(1).transpose();
  Eigen::VectorXd mode;
  run.model().unconstrain_array(constrained, mode, &std::cout);

  const std::string hessian_path = run.path("diagnostic_file");
  stan::callbacks::json_writer<std::ofstream> hessian(
      hessian_path.empty() ? nullptr : run.open(hessian_path));
  CsvWriter csv = run.csv_writer("file");
  stan::callbacks::interrupt interrupt;
  return stan::services::laplace_sample<Jacobian>(run.model(), mode, args["draws"].integer(),
                                                  args["calculate_lp"].flag(), run.seed(),
                                                  run.refresh(), interrupt, console, csv, hessian);
}

}  // namespace

void optimize(const Run& run) {
  Console console;
  console.check(run.method()["jacobian"].flag() ? find_mode<true>(run, console)
                                                : find_mode<false>(run, console));
}

void laplace(const Run& run) {
  Console console;
  console.check(run.method()["jacobian"].flag() ? draw_around_mode<true>(run, console)
                                                : draw_around_mode<false>(run, console));
}

}  // namespace pystanpf::host
