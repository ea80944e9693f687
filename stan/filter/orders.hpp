// Lets Python direct each call of particle_loglik on its own, and read its value.
#ifndef PYSTANPF_FILTER_ORDERS_HPP
#define PYSTANPF_FILTER_ORDERS_HPP

#include <stdexcept>
#include <string>

#include "run.hpp"

namespace pystanpf {

struct Order {
  // With no particles, the call returns this. With some, it stores its estimate here, and with -1
  // a number that identifies its arguments.
  double value;
  double particles;  // This and the next two replace the entries of `pf`.
  double seed;
  double proposal;
};

// One thread's orders, for its calls in turn.
struct Orders {
  static Orders& here() {
    thread_local Orders orders;
    return orders;
  }

  Order* table = nullptr;
  int count = 0, taken = 0;
  std::string failure;  // Why the last call that had no estimate failed.

  // A call that runs returns 0, so one with no surviving particle does not end the evaluation.
  template <class Run>
  double obey(const Problem& given, Run run) {
    if (taken++ >= count) return 0;
    Order& order = table[taken - 1];
    if (order.particles == 0) return order.value;
    if (order.particles < 0) return order.value = call_key(given) >> 11, 0;
    Problem problem = given;
    problem.pf.resize(std::max<std::size_t>(problem.pf.size(), 3));
    problem.pf[0] = order.particles, problem.pf[1] = order.seed, problem.pf[2] = order.proposal;
    problem.fresh_seed = true;
    try {
      order.value = run(problem);
    } catch (const std::domain_error& error) {
      failure = error.what();
      order.value = -kInfinity;
    }
    return 0;
  }
};

}  // namespace pystanpf

#endif
