// One of the user's arguments, or the observations, as plain doubles.
#ifndef PYSTANPF_KERNEL_ARGUMENT_HPP
#define PYSTANPF_KERNEL_ARGUMENT_HPP

#include <vector>

#include "../simd/array.hpp"

namespace pystanpf {

struct Argument {
  std::vector<double> values;  // In the order of Stan's indices, the last one fastest.
  std::vector<Index> dims;
  // One Pack for each value, whose lanes add up to its adjoint. Empty for data.
  std::vector<Pack> adjoints;
};

}  // namespace pystanpf

#endif
