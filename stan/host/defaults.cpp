// The table of supported arguments. Defaults are those of Stan's services.

#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "host/arguments.hpp"

namespace pystanpf::host {
namespace {

using Kind = Argument::Kind;
using Arguments = std::vector<Argument>;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

Argument group(const char* name, Arguments children = {}) {
  return {name, Kind::kGroup, "", std::move(children)};
}
Argument choice(const char* name, const char* value, Arguments options) {
  return {name, Kind::kChoice, value, std::move(options)};
}
Argument text(const char* name, const char* value = "") { return {name, Kind::kText, value}; }
Argument flag(const char* name, bool value) {
  return {name, Kind::kFlag, value ? "true" : "false"};
}
Argument integer(const char* name, int value, double lower,
                 double upper = std::numeric_limits<int>::max()) {
  return {name, Kind::kInteger, std::to_string(value), {}, lower, upper};
}
Argument positive(const char* name, const char* value, double upper = kInfinity) {
  return {name, Kind::kReal, value, {}, 0, upper, false};
}
Argument non_negative(const char* name, const char* value, double upper = kInfinity) {
  return {name, Kind::kReal, value, {}, 0, upper, true};
}

Arguments line_search_and(const Arguments& more) {
  Arguments all = {positive("init_alpha", "0.001"),          non_negative("tol_obj", "1e-12"),
                   non_negative("tol_rel_obj", "10000"),     non_negative("tol_grad", "1e-08"),
                   non_negative("tol_rel_grad", "10000000"), non_negative("tol_param", "1e-08")};
  all.insert(all.end(), more.begin(), more.end());
  return all;
}

Argument sample() {
  const Argument adapt =
      group("adapt",
            {flag("engaged", true), positive("gamma", "0.05"), positive("delta", "0.8", 1),
             positive("kappa", "0.75"), positive("t0", "10"), integer("init_buffer", 75, 0),
             integer("term_buffer", 50, 0), integer("window", 25, 0), flag("save_metric", false)});
  const Argument hmc = group(
      "hmc",
      {choice("engine", "nuts", {group("nuts", {integer("max_depth", 10, 1)})}),
       choice("metric", "diag_e", {group("unit_e"), group("diag_e"), group("dense_e")}),
       text("metric_file"), positive("stepsize", "1"), non_negative("stepsize_jitter", "0", 1)});
  // cmdstanpy takes the last line that holds "metric =", so `adapt` must precede `algorithm`.
  return group("sample", {integer("num_samples", 1000, 0), integer("num_warmup", 1000, 0),
                          flag("save_warmup", false), integer("thin", 1, 1), adapt,
                          choice("algorithm", "hmc", {hmc, group("fixed_param")}),
                          integer("num_chains", 1, 1)});
}

Argument optimize() {
  const Argument algorithm =
      choice("algorithm", "lbfgs",
             {group("bfgs", line_search_and({})),
              group("lbfgs", line_search_and({integer("history_size", 5, 1)})), group("newton")});
  return group("optimize", {algorithm, flag("jacobian", false), integer("iter", 2000, 1),
                            flag("save_iterations", false)});
}

Argument pathfinder() {
  return group("pathfinder",
               line_search_and({integer("history_size", 5, 1), integer("num_psis_draws", 1000, 1),
                                integer("num_paths", 4, 1), flag("psis_resample", true),
                                flag("calculate_lp", true), integer("max_lbfgs_iters", 1000, 1),
                                integer("num_draws", 1000, 1), integer("num_elbo_draws", 25, 1)}));
}

}  // namespace

Argument default_arguments() {
  const Argument gradient_test =
      group("gradient", {positive("epsilon", "1e-06"), positive("error", "1e-06")});
  const Argument method =
      choice("method", "",
             {sample(), optimize(), pathfinder(),
              group("laplace", {text("mode"), flag("jacobian", true), integer("draws", 1000, 1),
                                flag("calculate_lp", true)}),
              group("generate_quantities", {text("fitted_params")}),
              group("log_prob", {text("constrained_params"), flag("jacobian", true)}),
              group("diagnose", {choice("test", "gradient", {gradient_test})})});
  const Argument output =
      group("output", {text("file", "output.csv"), text("diagnostic_file"),
                       integer("refresh", 100, 0), integer("sig_figs", -1, -1, 18),
                       text("profile_file", "profile.csv"), flag("save_cmdstan_config", false)});
  return group("", {method, integer("id", 1, 0), group("data", {text("file")}), text("init", "2"),
                    group("random", {integer("seed", -1, -1, 4294967295.0)}), output,
                    integer("num_threads", 1, -1)});
}

}  // namespace pystanpf::host
