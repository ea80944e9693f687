// Exports a program's `loglik` function, on plain doubles, with the kind of what it throws.
#include <stan/model/model_header.hpp>

#include "particle_loglik.hpp"

// Returns 0, or -1 for a rejection and -2 for any other error.
template <class Loglik>
int evaluate(Loglik loglik, const double* pf, int which, const double* reals, int real_count,
             const int* wholes, int whole_count, double* value, char* message, int capacity) {
  using Mapped = Eigen::Map<const Eigen::VectorXd>;
  try {
    *value = loglik(std::vector<double>(2), Eigen::VectorXd(Mapped(pf, 16)), which,
                    Eigen::VectorXd(Mapped(reals, real_count)),
                    std::vector<int>(wholes, wholes + whole_count));
    return 0;
  } catch (const std::exception& error) {
    std::snprintf(message, capacity, "%s", error.what());
    return dynamic_cast<const std::domain_error*>(&error) ? -1 : -2;
  }
}

// Goes after stanc's code.
#define EXPORT_VALUES                                                                        \
  extern "C" __attribute__((visibility("default"))) int values(                              \
      const double* pf, int which, const double* reals, int real_count, const int* wholes,   \
      int whole_count, double* value, char* message, int capacity) {                         \
    const auto call = [](const auto&... a) {                                                 \
      return model_model_namespace::loglik(a..., nullptr);                                   \
    };                                                                                       \
    return evaluate(call, pf, which, reals, real_count, wholes, whole_count, value, message, \
                    capacity);                                                               \
  }
