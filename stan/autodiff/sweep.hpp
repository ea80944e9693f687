// Stan Math's reverse sweep, except that zero times an infinite slope is zero.
//
// The step of a zero time gap has the scale cbrt(q * 0), say, and a missing day has the mean
// b * NaN, which nothing uses. A value can be infinite or NaN, or sit exactly where a slope is
// infinite, for a whole range of parameters only if it does not depend on them. So it passes
// nothing back. The compiled kernel's twin is compiler/ir/singular.py.
#ifndef PYSTANPF_AUTODIFF_SWEEP_HPP
#define PYSTANPF_AUTODIFF_SWEEP_HPP

#include <cmath>
#include <cstdint>
#include <stan/math/rev.hpp>
#include <typeinfo>
#include <utility>
#include <vector>

namespace pystanpf {

// The adjoint of an input.
inline double adjoint_of(const stan::math::var& x) {
  return x.val() == 0 && !std::isfinite(x.adj()) ? 0 : x.adj();
}

// Acts on the innermost nested tape.
class Sweep {
 public:
  void operator()(const stan::math::var& total) {
    total.adj() = 1;
    edges_.clear();
    bool searched = false;
    auto& tape = *stan::math::ChainableStack::instance_;
    for (std::size_t k = tape.var_stack_.size(); k-- > tape.nested_var_stack_sizes_.back();) {
      if (const Scalar* const x = scalar(tape.var_stack_[k])) {
        if (is_constant(*x)) continue;
      } else {  // A function of matrices.
        if (!std::exchange(searched, true)) find_edges();
        for (Scalar* const output : edges_) {
          if (is_constant(*output)) output->adj_ = 0;
        }
      }
      tape.var_stack_[k]->chain();
    }
  }

  // A function of matrices pulls back through all its outputs at once, whether or not they are
  // used.
  bool holds_nan() {
    bool found = false;
    each_element([&](const Scalar& x) { found |= std::isnan(x.val_); });
    return found;
  }

 private:
  using Scalar = stan::math::vari;

  static bool at_edge(double x) { return x == 0 || std::fabs(x) == 1; }

  static bool is_constant(const Scalar& x) {
    return !std::isfinite(x.val_) || (!std::isfinite(x.adj_) && at_edge(x.val_));
  }

  void find_edges() {
    each_element([&](Scalar& x) {
      if (at_edge(x.val_)) edges_.push_back(&x);
    });
  }

  // The inputs, and the outputs of the functions of matrices.
  template <class Visit>
  void each_element(Visit visit) {
    auto& tape = *stan::math::ChainableStack::instance_;
    const auto& all = tape.var_nochain_stack_;
    for (std::size_t k = tape.nested_var_nochain_stack_sizes_.back(); k < all.size(); ++k) {
      if (Scalar* const x = scalar(all[k])) visit(*x);
    }
  }

  // A dynamic_cast would cost more than the node's own work, so its answers are kept by type.
  Scalar* scalar(stan::math::vari_base* node) {
    const std::type_info* const type = &typeid(*node);
    Known& known = known_[reinterpret_cast<std::uintptr_t>(type) / sizeof(void*) % kKnown];
    if (known.type != type) known = {type, dynamic_cast<Scalar*>(node) != nullptr};
    return known.is_scalar ? static_cast<Scalar*>(node) : nullptr;
  }

  struct Known {
    const std::type_info* type;
    bool is_scalar;
  };
  static constexpr std::size_t kKnown = 251;
  Known known_[kKnown] = {};
  std::vector<Scalar*> edges_;
};

}  // namespace pystanpf

#endif
