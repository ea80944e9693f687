// The C functions that `bridgestan.StanModel` loads. Any thread may call any of them.
//
// A function that can fail returns -1 or null, and stores a message in `*error` for the caller to
// release with `bs_free_error_msg`.

#include <tbb/task_arena.h>
#include <tbb/task_scheduler_observer.h>

#include <atomic>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <memory>
#include <sstream>
#include <stan/io/chained_var_context.hpp>
#include <stan/io/random_var_context.hpp>
#include <stan/math/rev/functor/finite_diff_hessian_auto.hpp>
#include <stan/math/rev/functor/finite_diff_hessian_times_vector_auto.hpp>
#include <stan/version.hpp>
#include <stdexcept>
#include <string>
#include <vector>

#include "host/model.hpp"

namespace pystanpf::host {
namespace {

using Eigen::VectorXd;
using PrintCallback = void (*)(const char* text, size_t size);

std::atomic<PrintCallback> print_callback{nullptr};

void ensure_autodiff_tape() { static thread_local stan::math::ChainableStack tape; }

/**
 * Gives TBB's workers their tapes. Stan's own observer goes by thread id, so it would pass over a
 * worker that inherits the id of a finished thread which once loaded this library.
 */
struct TapeObserver final : tbb::task_scheduler_observer {
  TapeObserver() { observe(true); }
  ~TapeObserver() { observe(false); }
  void on_scheduler_entry(bool) override { ensure_autodiff_tape(); }
} tape_observer;

/** This thread's own arena, so that callers never queue for each other. */
tbb::task_arena& arena(int threads) {
  static thread_local std::unique_ptr<tbb::task_arena> arena;
  if (!arena || arena->max_concurrency() != threads) {
    arena = std::make_unique<tbb::task_arena>(threads);
  }
  return *arena;
}

/** Runs `body(messages)` on the calling thread, passes on what it printed, and catches all. */
template <typename Body>
int guarded(const char* function, int threads, char** error, Body body) {
  std::ostringstream messages;
  int status = 0;
  const auto fail = [&](const char* what) {
    status = -1;
    if (error != nullptr) *error = strdup((std::string(function) + "() failed: " + what).c_str());
  };
  ensure_autodiff_tape();
  arena(threads).execute([&] {
    try {
      body(&messages);
    } catch (const std::exception& exception) {
      fail(exception.what());
    } catch (...) {
      fail("unknown exception");
    }
  });
  if (const std::string text = messages.str(); !text.empty()) {
    if (const PrintCallback print = print_callback) {
      print(text.data(), text.size());
    } else {
      std::cout << text << std::flush;
    }
  }
  return status;
}

/** Names as BridgeStan gives them: one string with commas between. */
struct Names {
  std::string joined;
  int count = 0;

  Names() = default;
  explicit Names(const std::vector<std::string>& names) : count(names.size()) {
    for (const std::string& name : names) joined += (joined.empty() ? "" : ",") + name;
  }
};

/** Data with some variables replaced. JSON data has its own rules for the sizes of empty arrays. */
struct Changed final : stan::io::chained_var_context {
  const stan::io::var_context &changes, &data;

  Changed(const stan::io::var_context& changes, const stan::io::var_context& data)
      : chained_var_context(changes, data), changes(changes), data(data) {}

  void validate_dims(const std::string& stage, const std::string& name, const std::string& type,
                     const std::vector<size_t>& dims) const override {
    (changes.contains_r(name) ? changes : data).validate_dims(stage, name, type, dims);
  }
};

struct Bridge {
  Variables data;
  std::unique_ptr<Model> model;
  int threads;
  std::string name, info;
  Names unconstrained;
  Names constrained[2][2];  // with transformed parameters?, with generated quantities?

  /** `changes` overrides `data`. */
  Bridge(Variables data, const Variables& changes, unsigned int seed, int threads,
         std::ostream* messages)
      : data(data), threads(threads) {
    Changed changed(*changes, *data);
    model.reset(&new_model(changed, seed, messages));
    name = model->model_name();
    info = "pystanpf's bundled host\nStan version: " + stan::MAJOR_VERSION + "." +
           stan::MINOR_VERSION + "." + stan::PATCH_VERSION + "\nSTAN_THREADS=true\n";
    for (const std::string& line : model->model_compile_info()) info += line + '\n';

    std::vector<std::string> names;
    model->unconstrained_param_names(names, false, false);
    unconstrained = Names(names);
    for (const bool tp : {false, true}) {
      for (const bool gq : {false, true}) {
        names.clear();
        model->constrained_param_names(names, tp, gq);
        constrained[tp][gq] = Names(names);
      }
    }
  }

  VectorXd point(const double* theta) const {
    return Eigen::Map<const VectorXd>(theta, unconstrained.count);
  }
};

template <typename Dense>
void store(const Dense& values, double* out) {
  std::copy_n(values.data(), values.size(), out);
}

/** Without autodiff variables Stan takes every term for a constant, so `propto` needs them. */
double value_of(const LogDensity& density, const VectorXd& theta) {
  if (!density.propto) return density(theta);
  const stan::math::nested_rev_autodiff nested;
  return density(theta.cast<stan::math::var>().eval()).val();
}

VectorXd initial_point(const Model& model, const stan::io::var_context& given, stan::rng_t& rng,
                       double radius, int tries, bool jacobian, std::ostream* messages) {
  if (!(radius >= 0)) throw std::invalid_argument("init_radius must not be negative");
  std::string reason = "max_tries must be positive";
  for (int i = 0; i < tries; ++i) {
    try {
      const stan::io::random_var_context random(model, rng, radius, radius == 0);
      VectorXd theta;
      model.transform_inits(stan::io::chained_var_context(given, random), theta, messages);
      if (std::isfinite(LogDensity{model, false, jacobian, messages}(theta))) return theta;
      reason = "the log density is not finite";
    } catch (const std::domain_error& rejection) {
      reason = rejection.what();
    }
  }
  throw std::domain_error("Initialization failed after " + std::to_string(tries) +
                          " attempts: " + reason);
}

template <typename Read>
Bridge* construct(Read read_data, const char* changes, unsigned int seed, char** error) {
  int threads = 1;
  Bridge* made = nullptr;
  if (guarded("construct", 1, error, [&](auto) { threads = threads_from_environment(); }) == 0) {
    guarded("construct", threads, error, [&](std::ostream* messages) {
      made = new Bridge(read_data(), parse_json(changes), seed, threads, messages);
    });
  }
  return made;
}

}  // namespace
}  // namespace pystanpf::host

using namespace pystanpf::host;

// The handles cross the interface as `void*`, as they do in the Python package.
static const Bridge& bridge(const void* handle) { return *static_cast<const Bridge*>(handle); }

#pragma GCC visibility push(default)
extern "C" {

// The release of the Python package whose interface this file follows.
int bs_major_version = PYSTANPF_BRIDGESTAN_MAJOR;
int bs_minor_version = PYSTANPF_BRIDGESTAN_MINOR;
int bs_patch_version = PYSTANPF_BRIDGESTAN_PATCH;

void* bs_model_construct(const char* data, unsigned int seed, char** error) {
  const std::string text = data == nullptr ? "" : data;
  const bool is_path = text.size() > 5 && text.substr(text.size() - 5) == ".json";
  return construct([&] { return is_path ? read_json(text) : parse_json(text); }, "", seed, error);
}

// Our own addition: an instance on the data of `handle`, but for the variables in the JSON text
// `changes`. Reading the data again can take longer than a run of the filter.
void* pystanpf_construct_like(const void* handle, const char* changes, unsigned int seed,
                              char** error) {
  return construct([&] { return bridge(handle).data; }, changes, seed, error);
}

void bs_model_destruct(void* handle) { delete static_cast<Bridge*>(handle); }
void bs_free_error_msg(char* message) { std::free(message); }

int bs_set_print_callback(PrintCallback callback, char**) {
  print_callback = callback;
  return 0;
}

void* bs_rng_construct(unsigned int seed, char**) {
  return new (std::nothrow) stan::rng_t(stan::services::util::create_rng(seed, 0));
}

void bs_rng_destruct(void* rng) { delete static_cast<stan::rng_t*>(rng); }

const char* bs_name(const void* handle) { return bridge(handle).name.c_str(); }
const char* bs_model_info(const void* handle) { return bridge(handle).info.c_str(); }
int bs_param_unc_num(const void* handle) { return bridge(handle).unconstrained.count; }

const char* bs_param_unc_names(const void* handle) {
  return bridge(handle).unconstrained.joined.c_str();
}

int bs_param_num(const void* handle, bool tp, bool gq) {
  return bridge(handle).constrained[tp][gq].count;
}

const char* bs_param_names(const void* handle, bool tp, bool gq) {
  return bridge(handle).constrained[tp][gq].joined.c_str();
}

int bs_param_constrain(const void* handle, bool tp, bool gq, const double* theta, double* out,
                       void* rng, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("param_constrain", self.threads, error, [&](std::ostream* messages) {
    if (gq && rng == nullptr) throw std::invalid_argument("generated quantities need an rng");
    static thread_local stan::rng_t unused = stan::services::util::create_rng(0, 0);
    VectorXd point = self.point(theta), values;
    self.model->write_array(rng == nullptr ? unused : *static_cast<stan::rng_t*>(rng), point,
                            values, tp, gq, messages);
    store(values, out);
  });
}

int bs_param_unconstrain(const void* handle, const double* values, double* out, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("param_unconstrain", self.threads, error, [&](std::ostream* messages) {
    VectorXd theta;
    self.model->unconstrain_array(Eigen::Map<const VectorXd>(values, self.constrained[0][0].count),
                                  theta, messages);
    store(theta, out);
  });
}

int bs_param_unconstrain_json(const void* handle, const char* json, double* out, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("param_unconstrain_json", self.threads, error, [&](std::ostream* messages) {
    VectorXd theta;
    self.model->transform_inits(*parse_json(json), theta, messages);
    store(theta, out);
  });
}

int bs_param_initialize(const void* handle, const char* json, void* rng, double radius, int tries,
                        bool jacobian, double* out, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("param_initialize", self.threads, error, [&](std::ostream* messages) {
    store(initial_point(*self.model, *parse_json(json == nullptr ? "" : json),
                        *static_cast<stan::rng_t*>(rng), radius, tries, jacobian, messages),
          out);
  });
}

int bs_log_density(const void* handle, bool propto, bool jacobian, const double* theta,
                   double* value, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("log_density", self.threads, error, [&](std::ostream* messages) {
    *value = value_of(LogDensity{*self.model, propto, jacobian, messages}, self.point(theta));
  });
}

int bs_log_density_gradient(const void* handle, bool propto, bool jacobian, const double* theta,
                            double* value, double* gradient_out, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("log_density_gradient", self.threads, error, [&](std::ostream* messages) {
    VectorXd gradient;
    stan::math::gradient(LogDensity{*self.model, propto, jacobian, messages}, self.point(theta),
                         *value, gradient);
    store(gradient, gradient_out);
  });
}

// Second derivatives are central differences of gradients: the filter has only a reverse mode.
int bs_log_density_hessian(const void* handle, bool propto, bool jacobian, const double* theta,
                           double* value, double* gradient_out, double* hessian_out, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("log_density_hessian", self.threads, error, [&](std::ostream* messages) {
    VectorXd gradient;
    Eigen::MatrixXd hessian;
    stan::math::internal::finite_diff_hessian_auto(
        LogDensity{*self.model, propto, jacobian, messages}, self.point(theta), *value, gradient,
        hessian);
    store(gradient, gradient_out);
    store(hessian, hessian_out);
  });
}

int bs_log_density_hessian_vector_product(const void* handle, bool propto, bool jacobian,
                                          const double* theta, const double* vector, double* value,
                                          double* out, char** error) {
  const Bridge& self = bridge(handle);
  return guarded("log_density_hessian_vector_product", self.threads, error, [&](auto messages) {
    VectorXd product;
    stan::math::internal::finite_diff_hessian_times_vector_auto(
        LogDensity{*self.model, propto, jacobian, messages}, self.point(theta), self.point(vector),
        *value, product);
    store(product, out);
  });
}

}  // extern "C"
#pragma GCC visibility pop
