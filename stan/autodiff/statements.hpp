// Reports the program's statements to filter/terms.hpp: what each adds to the target, so that the
// prior can be evaluated alone, and the type of an exception, which a C interface loses.
//
// A user header cannot change stanc's code, so macros rename the Stan functions in it.
#ifndef PYSTANPF_AUTODIFF_STATEMENTS_HPP
#define PYSTANPF_AUTODIFF_STATEMENTS_HPP

#include <stan/model/model_header.hpp>
#include <stdexcept>
#include <string>
#include <utility>

#include "../filter/terms.hpp"

namespace stan::math {

template <class T>
struct accumulator_of_terms : accumulator<T> {
  const int* statement = nullptr;
  const void* jacobian = nullptr;  // It is added last, and belongs to no statement.

  template <class Term>
  void add(const Term& term) {
    const pystanpf::Terms& terms = pystanpf::Terms::here();
    if (!statement || *statement >= terms.statements || &term == jacobian) {
      return accumulator<T>::add(term);
    }
    accumulator<T> alone;
    alone.add(term);
    const T value = alone.sum();
    pystanpf::Statement& row = terms.table[*statement];
    ++row.runs;
    row.total += value_of(value);
    if (!row.muted) accumulator<T>::add(value);
  }
};

}  // namespace stan::math

namespace stan::lang {

[[noreturn]] inline void rethrow_noted(const std::exception& error, const std::string& location) {
  pystanpf::Terms::here().rejected = dynamic_cast<const std::domain_error*>(&error);
  rethrow_located(error, location);
}

}  // namespace stan::lang

namespace pystanpf {

// While it lives, the target reads the statement's number from this function's counter.
class InFunction {
 public:
  template <class... Absent>
  explicit InFunction(const Absent&...) {}
  template <class T, class Jacobian>
  InFunction(stan::math::accumulator_of_terms<T>& target, const int& statement,
             const Jacobian& jacobian)
      : slot_(&target.statement), outer_(std::exchange(target.statement, &statement)) {
    target.jacobian = &jacobian;
  }
  InFunction(const InFunction&) = delete;
  ~InFunction() {
    if (slot_) *slot_ = outer_;
  }

 private:
  const int** slot_ = nullptr;
  const int* outer_ = nullptr;
};

}  // namespace pystanpf

// A function that can reach the target has variables of these names, which hide these.
[[maybe_unused]] constexpr int lp_accum__ = 0, lp__ = 0, current_statement__ = 0;

#define accumulator accumulator_of_terms
#define rethrow_located rethrow_noted

// stanc declares this in every function, after those variables.
#define DUMMY_VAR__(...)    \
  DUMMY_VAR__(__VA_ARGS__); \
  const ::pystanpf::InFunction pystanpf_function__(lp_accum__, current_statement__, lp__)

#endif
