// Lets a caller end a long run of the filter from another thread.
#ifndef PYSTANPF_FILTER_STOP_HPP
#define PYSTANPF_FILTER_STOP_HPP

#include <stdexcept>

namespace pystanpf {

// The flag that this thread's runs look at before each step, or null.
inline const volatile bool*& stop_flag() {
  thread_local const volatile bool* flag = nullptr;
  return flag;
}

inline void stop_if_asked() {
  if (stop_flag() && *stop_flag()) throw std::runtime_error("the run was stopped.");
}

}  // namespace pystanpf

#endif
