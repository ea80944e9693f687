// Stands in for optimize.cpp and pathfinder.cpp, which are slow to build, until their first use.

#include <stdexcept>

namespace pystanpf::host {

class Run;

[[noreturn]] static void refuse() {
  throw std::invalid_argument(
      "this method is not built yet; in Python, `model.exe_file` gives an executable that has it");
}

void optimize(const Run&) { refuse(); }
void laplace(const Run&) { refuse(); }
void pathfinder(const Run&) { refuse(); }

}  // namespace pystanpf::host
