// A C interface to the filter and its parts, so that tests/harness.py can drive them without Stan.
#include <map>

#include "kernel/compiled.hpp"
#include "runtime.hpp"

#define EXPORT extern "C" __attribute__((visibility("default")))

using namespace pystanpf;
using Doubles = std::vector<double>;

namespace {

// Python fills `inputs`, calls one function, and reads `outputs` or `message`.
thread_local std::vector<Argument> inputs;
thread_local std::vector<Doubles> outputs;
thread_local std::string message;

Array rows_of(const Doubles& values, const Shape& shape, Index rows) {
  Array out(rows * shape.lanes);
  for (Index k = 0; k < rows * shape.count; ++k) {
    out[k / shape.count * shape.lanes + k % shape.count] = values[k];
  }
  return out;
}

void put_rows(const double* from, const Shape& shape, Index rows) {
  Doubles& out = outputs.emplace_back();
  for (Index d = 0; d < rows; ++d) {
    out.insert(out.end(), from + d * shape.lanes, from + d * shape.lanes + shape.count);
  }
}

// Inputs: y, the model's arguments, pf, and {tape budget, seed}.
void run_filter(const std::string& what) {
  const Doubles options = inputs.back().values, pf = inputs[inputs.size() - 2].values;
  const auto kernel = make_compiled_kernel(inputs);
  Problem problem{"particle_loglik", *kernel, *kernel, inputs[0], pf, [] { return std::string(); },
                  Index(options[0])};
  problem.own_scalars = [] {
    std::vector<Scalars> all(inputs.size() - 3);
    for (std::size_t k = 0; k < all.size(); ++k) {
      for (const double v : inputs[k + 1].values) all[k].push_back({v, nullptr, nullptr});
    }
    return all;
  };
  if (what == "states") {
    outputs.push_back(run_smoother(problem, options[1]));
  } else if (what == "summary") {
    const FilterSummary s = run_summary(problem);
    outputs = {s.loglik, s.ess, s.mean, s.sd};
  } else {
    outputs.push_back({run_loglik(problem, what == "gradient")});
    for (const Argument& argument : inputs) {
      if (argument.adjoints.empty()) continue;
      Doubles& gradient = outputs.emplace_back();
      for (const Pack& adjoint : argument.adjoints) gradient.push_back(sum_lanes(adjoint));
    }
  }
}

// Inputs: y and pf. Outputs: by step, slot 0's normals and the resampler's uniforms.
void independent_noise() {
  const Series series(inputs[0]);
  const Settings settings(inputs[1].values, false);
  const Shape shape{settings.particles, padded(settings.particles), 1};
  Noise noise({combine(settings.seed, series.fingerprint()), shape.count, series.steps(), 0},
              false);
  const Array uniforms(shape.lanes);
  for (int t = 1; t <= series.steps(); ++t) {
    put_rows(noise.at(t)->row(StepNoise::kNormal, 0), shape, 1);
    noise.random(t).uniforms(Random::kResampling, shape.lanes, uniforms.data());
    put_rows(uniforms.data(), shape, 1);
  }
}

// Inputs: pf, the cloud, the weights, and the adjoints of the new cloud and of its log-weights.
void resample() {
  const Settings settings(inputs[0].values, false);
  const Shape shape{settings.particles, padded(settings.particles), inputs[1].dims[0]};
  const auto resampler = make_resampler(settings, shape);
  const Array state = rows_of(inputs[1].values, shape, shape.size);
  const Array weight = rows_of(inputs[2].values, shape, 1), memo(resampler->memo_size());
  const Array state_adj = rows_of(inputs[3].values, shape, shape.size);
  const Array log_weight_adj = rows_of(inputs[4].values, shape, 1);
  const Array out(shape.cloud()), log_weight(shape.lanes), old(shape.cloud()), old_log(shape.lanes);
  const Weighted in{state.data(), weight.data(), 1 / sum(weight.data(), shape.lanes),
                    Random(settings.seed, 1), memo.data()};
  resampler->forward(in, out.data(), log_weight.data());
  resampler->reverse(
      in, {state_adj.data(), log_weight_adj.data(), nullptr, old.data(), old_log.data()});
  put_rows(out.data(), shape, shape.size);
  put_rows(log_weight.data(), shape, 1);
  put_rows(old.data(), shape, shape.size);
  put_rows(old_log.data(), shape, 1);
}

// Inputs: the weights and {u}.
void comb() {
  const Doubles& weight = inputs[0].values;
  std::vector<std::int32_t> ancestors(weight.size());
  const Shape shape{Index(weight.size()), padded(weight.size()), 1};
  Comb(shape.count)
      .pick(rows_of(weight, shape, 1).data(),
            1 / std::accumulate(weight.begin(), weight.end(), 0.0), inputs[1].values[0],
            ancestors.data());
  outputs.emplace_back(ancestors.begin(), ancestors.end());
}

// Inputs: the keys and the weights.
void sort() {
  const Shape shape{inputs[0].dims[0], padded(inputs[0].dims[0]), 1};
  std::vector<std::int32_t> order(shape.count);
  order.resize(Sorter(shape).sort(rows_of(inputs[0].values, shape, 1).data(),
                                  rows_of(inputs[1].values, shape, 1).data(), order.data()));
  outputs.emplace_back(order.begin(), order.end());
}

Pack tabled_gamma(Pack u, Pack shape) {
  thread_local std::map<double, GammaTable> tables;
  return tables[shape[0]].log_quantile(u, shape[0]);
}

#define FUNCTION(name, ...) {#name, [](const Pack* x) { return name(__VA_ARGS__); }}
const std::map<std::string, Pack (*)(const Pack*)> kFunctions{
    FUNCTION(exp, x[0]),
    FUNCTION(quick_exp, x[0]),
    FUNCTION(exp2, x[0]),
    FUNCTION(log2, x[0]),
    FUNCTION(log10, x[0]),
    FUNCTION(expm1, x[0]),
    FUNCTION(log, x[0]),
    FUNCTION(log1p, x[0]),
    FUNCTION(sin, x[0]),
    FUNCTION(cos, x[0]),
    FUNCTION(tanh, x[0]),
    FUNCTION(pow, x[0], x[1]),
    FUNCTION(log_gamma, x[0]),
    FUNCTION(digamma, x[0]),
    FUNCTION(inv_Phi, x[0]),
    FUNCTION(poisson_quantile, x[0], x[1]),
    FUNCTION(binomial_quantile, x[0], x[1], x[2]),
    FUNCTION(neg_binomial_quantile, x[0], x[1], x[2]),
    FUNCTION(hypergeometric_quantile, x[0], x[1], x[2], x[3]),
    FUNCTION(tabled_gamma, x[0], x[1]),
    FUNCTION(log_gamma_quantile, x[0], x[1]),
    FUNCTION(log_gamma_quantile_slope, x[0], x[1]),
};

void apply_function(Pack (*function)(const Pack*)) {
  const Shape shape{inputs[0].dims[0], padded(inputs[0].dims[0]), 1};
  std::vector<Array> columns;
  for (const Argument& input : inputs) columns.push_back(rows_of(input.values, shape, 1));
  for (Index i = 0; i < shape.lanes; i += kLanes) {
    Pack x[4];
    for (std::size_t k = 0; k < columns.size(); ++k) x[k] = load(&columns[k][i]);
    store(&columns[0][i], function(x));
  }
  put_rows(columns[0].data(), shape, 1);
}

}  // namespace

EXPORT void add_input(const double* values, Index size, const Index* dims, Index rank, bool vary) {
  inputs.push_back({{values, values + size}, {dims, dims + rank}, {}});
  if (vary) inputs.back().adjoints.resize(size, 0.0);
}

// Returns the number of outputs, or -1 for a rejection, or -2 for an error that stops a run.
EXPORT int call(const char* name) {
  const std::map<std::string, void (*)()> parts{
      {"noise", independent_noise}, {"resample", resample}, {"comb", comb}, {"sort", sort}};
  int status;
  outputs.clear();
  try {
    if (kFunctions.count(name)) {
      apply_function(kFunctions.at(name));
    } else {
      parts.count(name) ? parts.at(name)() : run_filter(name);
    }
    status = outputs.size();
  } catch (const std::domain_error& error) {
    message = error.what(), status = -1;
  } catch (const std::invalid_argument& error) {
    message = error.what(), status = -2;
  }
  inputs.clear();
  return status;
}

EXPORT const char* last_message() { return message.c_str(); }
EXPORT Index output_size(int k) { return outputs[k].size(); }
EXPORT void read_output(int k, double* to) { std::copy(outputs[k].begin(), outputs[k].end(), to); }
