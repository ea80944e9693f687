#include <tbb/parallel_for.h>

#include <cmath>
#include <exception>
#include <stan/callbacks/interrupt.hpp>
#include <stan/callbacks/json_writer.hpp>
#include <stan/services/sample/fixed_param.hpp>
#include <stan/services/sample/hmc_nuts_dense_e.hpp>
#include <stan/services/sample/hmc_nuts_dense_e_adapt.hpp>
#include <stan/services/sample/hmc_nuts_diag_e.hpp>
#include <stan/services/sample/hmc_nuts_diag_e_adapt.hpp>
#include <stan/services/sample/hmc_nuts_unit_e.hpp>
#include <stan/services/sample/hmc_nuts_unit_e_adapt.hpp>
#include <stdexcept>
#include <string>
#include <vector>

#include "host/run.hpp"

// When this sum's terms overflow with both signs, Stan counts on a NaN, and so a divergence. A
// fused multiply-add can give -infinity instead, which NUTS accepts, and the chain never comes
// back.
template <>
double stan::mcmc::dense_e_metric<pystanpf::host::Model, stan::rng_t>::T(dense_e_point& z) {
  const double energy = 0.5 * z.p.transpose() * z.inv_e_metric_ * z.p;
  return std::isfinite(energy) ? energy : stan::math::INFTY;
}

namespace pystanpf::host {
namespace {

namespace services = stan::services::sample;

/** Tells the console when warm-up ends. Stan calls it before each iteration. */
class WarmupClock final : public stan::callbacks::interrupt {
 public:
  WarmupClock(Console& console, int warmup) : console_(console), left_(warmup) {
    console_.set_warming_up(warmup > 0);
  }

  void operator()() override {
    console_.set_warming_up(left_ > 0);
    if (left_ > 0) --left_;
  }

 private:
  Console& console_;
  int left_;
};

/** Where one chain starts, and where its output goes. */
struct Chain {
  int index;
  const stan::io::var_context& init;
  Console console;
  CsvWriter draws;
  CsvWriter diagnostics;
  stan::callbacks::interrupt interrupt = {};
  stan::callbacks::writer init_writer = {};
};

/** The inverse metric that each chain starts from: the user's, or the identity. */
std::vector<Variables> initial_metrics(const Run& run) {
  const Argument& hmc = run.method()["algorithm"]["hmc"];
  const std::string& metric = hmc["metric"].value;
  if (hmc["metric_file"].given) {
    if (metric == "unit_e") {
      throw std::invalid_argument("argument 'metric_file' is not supported with metric=unit_e");
    }
    return run.read_per_chain(hmc["metric_file"].value, run.chains());
  }
  const size_t size = run.model().num_params_r();
  const auto share = [](auto context) -> Variables {
    return std::make_shared<decltype(context)>(std::move(context));
  };
  return std::vector<Variables>(
      run.chains(), metric == "dense_e"
                        ? share(stan::services::util::create_unit_e_dense_inv_metric(size))
                        : share(stan::services::util::create_unit_e_diag_inv_metric(size)));
}

int nuts(const Run& run, Chain& chain, const stan::io::var_context& inverse_metric) {
  const Argument& args = run.method();
  const Argument& adapt = args["adapt"];
  const Argument& hmc = args["algorithm"]["hmc"];
  const std::string& metric = hmc["metric"].value;

  Model& model = run.model();
  const unsigned int seed = run.seed(), id = run.id() + chain.index;
  const double radius = run.init_radius();
  const int warmup = args["num_warmup"].integer(), samples = args["num_samples"].integer();
  const int thin = args["thin"].integer(), refresh = run.refresh();
  const bool save_warmup = args["save_warmup"].flag();
  const double step = hmc["stepsize"].real(), jitter = hmc["stepsize_jitter"].real();
  const int depth = hmc["engine"]["nuts"]["max_depth"].integer();

  if (!adapt["engaged"].flag()) {
    if (adapt["save_metric"].flag()) {
      throw std::invalid_argument("argument 'save_metric' is not supported without adaptation");
    }
    const auto call = [&](auto service, const auto&... start) {
      return service(model, chain.init, start..., seed, id, radius, warmup, samples, thin,
                     save_warmup, refresh, step, jitter, depth, chain.interrupt, chain.console,
                     chain.init_writer, chain.draws, chain.diagnostics);
    };
    if (metric == "unit_e") {
      return call([](auto&... all) { return services::hmc_nuts_unit_e(all...); });
    }
    if (metric == "diag_e") {
      return call([](auto&... all) { return services::hmc_nuts_diag_e(all...); }, inverse_metric);
    }
    return call([](auto&... all) { return services::hmc_nuts_dense_e(all...); }, inverse_metric);
  }

  if (warmup == 0) throw std::invalid_argument("adaptation needs num_warmup above 0");
  WarmupClock clock(chain.console, warmup);
  stan::callbacks::json_writer<std::ofstream> metric_writer(
      adapt["save_metric"].flag() ? run.open_json("metric", chain.index) : nullptr);
  const double delta = adapt["delta"].real(), gamma = adapt["gamma"].real();
  const double kappa = adapt["kappa"].real(), t0 = adapt["t0"].real();
  if (metric == "unit_e") {
    return services::hmc_nuts_unit_e_adapt(
        model, chain.init, seed, id, radius, warmup, samples, thin, save_warmup, refresh, step,
        jitter, depth, delta, gamma, kappa, t0, clock, chain.console, chain.init_writer,
        chain.draws, chain.diagnostics, metric_writer);
  }
  const unsigned int init_buffer = adapt["init_buffer"].integer();
  const unsigned int term_buffer = adapt["term_buffer"].integer();
  const unsigned int window = adapt["window"].integer();
  const auto call = [&](auto service) {
    return service(model, chain.init, inverse_metric, seed, id, radius, warmup, samples, thin,
                   save_warmup, refresh, step, jitter, depth, delta, gamma, kappa, t0, init_buffer,
                   term_buffer, window, clock, chain.console, chain.init_writer, chain.draws,
                   chain.diagnostics, metric_writer);
  };
  if (metric == "diag_e") {
    return call([](auto&... all) { return services::hmc_nuts_diag_e_adapt(all...); });
  }
  return call([](auto&... all) { return services::hmc_nuts_dense_e_adapt(all...); });
}

int fixed_param(const Run& run, Chain& chain) {
  return services::fixed_param(run.model(), chain.init, run.seed(), run.id() + chain.index,
                               run.init_radius(), run.method()["num_samples"].integer(),
                               run.method()["thin"].integer(), run.refresh(), chain.interrupt,
                               chain.console, chain.init_writer, chain.draws, chain.diagnostics);
}

}  // namespace

void sample(const Run& run) {
  const bool use_nuts = run.method()["algorithm"].value == "hmc";
  const std::vector<Variables> inits = run.inits(run.chains());
  const std::vector<Variables> metrics = use_nuts ? initial_metrics(run) : std::vector<Variables>();

  // A chain that fails lets the others finish.
  std::vector<std::exception_ptr> failures(run.chains());
  const auto run_chain = [&](int i) {
    try {
      const std::string label = "Chain [" + std::to_string(run.id() + i) + "] ";
      Chain chain{i, *inits[i], Console(run.chains() > 1 ? label : ""), run.csv_writer("file", i),
                  run.csv_writer("diagnostic_file", i)};
      chain.console.check(use_nuts ? nuts(run, chain, *metrics[i]) : fixed_param(run, chain));
      // The services report success even when they find no step size, and then write nothing.
      chain.console.check(chain.draws.has_header() ? 0 : 1);
    } catch (...) {
      failures[i] = std::current_exception();
    }
  };
  tbb::parallel_for(0, run.chains(), run_chain, tbb::simple_partitioner());
  for (const std::exception_ptr& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace pystanpf::host
