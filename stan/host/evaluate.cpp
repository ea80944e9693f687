// The methods that evaluate the model at given parameters.

#include <iostream>
#include <stan/callbacks/interrupt.hpp>
#include <stan/services/diagnose/diagnose.hpp>
#include <stan/services/sample/standalone_gqs.hpp>
#include <stdexcept>
#include <string>
#include <vector>

#include "host/run.hpp"

namespace pystanpf::host {

void generate_quantities(const Run& run) {
  const Eigen::MatrixXd draws = run.read_draws(run.method()["fitted_params"]);
  CsvWriter csv = run.csv_writer("file");
  Console console;
  stan::callbacks::interrupt interrupt;
  // This service takes no chain id, and cmdstanpy gives every chain the same seed.
  const unsigned int seed = run.seed() ^ (run.id() - 1) * 0x9e3779b9u;
  console.check(
      stan::services::standalone_generate(run.model(), draws, seed, interrupt, console, csv));
}

void log_prob(const Run& run) {
  const Argument& file = run.method()["constrained_params"];
  if (!file.given) throw std::invalid_argument("method log_prob needs 'constrained_params'");
  const Model& model = run.model();

  std::vector<Eigen::VectorXd> points;
  if (file.value.size() > 4 && file.value.substr(file.value.size() - 4) == ".csv") {
    const Eigen::MatrixXd draws = run.read_draws(file);
    for (Eigen::Index i = 0; i < draws.rows(); ++i) {
      model.unconstrain_array(draws.row(i).transpose(), points.emplace_back(), &std::cout);
    }
  } else {
    model.transform_inits(*read_json(file.value), points.emplace_back(), &std::cout);
  }

  std::vector<std::string> names;
  model.unconstrained_param_names(names, false, false);
  for (std::string& name : names) name = "g_" + name;
  names.insert(names.begin(), "lp__");
  CsvWriter csv = run.csv_writer("file");
  csv(names);

  const LogDensity density{model, true, run.method()["jacobian"].flag(), &std::cout};
  for (const Eigen::VectorXd& theta : points) {
    std::vector<double> row(1);
    Eigen::VectorXd gradient;
    stan::math::gradient(density, theta, row[0], gradient);
    row.insert(row.end(), gradient.data(), gradient.data() + gradient.size());
    csv(row);
  }
}

void diagnose(const Run& run) {
  const Argument& test = run.method()["test"].selected();
  CsvWriter csv = run.csv_writer("file");
  Console console;
  stan::callbacks::interrupt interrupt;
  stan::callbacks::writer init_writer;
  const int failures = stan::services::diagnose::diagnose(
      run.model(), *run.inits(1)[0], run.seed(), run.id(), run.init_radius(),
      test["epsilon"].real(), test["error"].real(), interrupt, console, init_writer, csv);
  if (failures > 0) {
    throw std::runtime_error("the gradient differs from finite differences in " +
                             std::to_string(failures) + " parameter(s)");
  }
}

}  // namespace pystanpf::host
