// Lets Python direct each call of particle_loglik on its own, and read its value.
#ifndef PYSTANPF_FILTER_ORDERS_HPP
#define PYSTANPF_FILTER_ORDERS_HPP

#include <stdexcept>

#include "run.hpp"

namespace pystanpf {

struct Order {
  double value;      // What the call returns if it has no particles, and otherwise its estimate.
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

  // A call that runs returns 0, so one with no surviving particle does not end the evaluation.
  template <class Run>
  double obey(const Problem& given, Run run) {
    if (taken++ >= count) return 0;
    Order& order = table[taken - 1];
    if (order.particles == 0) return order.value;
    Problem problem = given;
    problem.pf.resize(std::max<std::size_t>(problem.pf.size(), 3));
    problem.pf[0] = order.particles, problem.pf[1] = order.seed, problem.pf[2] = order.proposal;
    try {
      order.value = run(problem);
    } catch (const std::domain_error&) {
      order.value = -kInfinity;
    }
    return 0;
  }
};

}  // namespace pystanpf

#endif
