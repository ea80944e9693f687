// The harness as a program, for a processor that Python cannot load code for. Requests and replies
// are runs of doubles and of characters on the standard streams, each after its length.
#include <cstddef>
#include <cstdio>
#include <string>
#include <vector>

using Index = std::ptrdiff_t;

extern "C" {
void add_input(const double* values, Index size, const Index* dims, Index rank, bool vary);
int call(const char* name);
const char* last_message();
Index output_size(int k);
void read_output(int k, double* to);
}

namespace {

template <class Run>
Run take() {
  Index size = 0;
  if (std::fread(&size, sizeof size, 1, stdin) != 1) return {};
  Run run(size, 0);
  return std::fread(run.data(), sizeof run[0], size, stdin) == run.size() ? run : Run{};
}

template <class Run>
void give(const Run& run) {
  const Index size = run.size();
  std::fwrite(&size, sizeof size, 1, stdout);
  std::fwrite(run.data(), sizeof run[0], size, stdout);
}

}  // namespace

int main() {
  using Doubles = std::vector<double>;
  for (std::string name; !(name = take<std::string>()).empty(); std::fflush(stdout)) {
    for (double vary : take<Doubles>()) {
      const Doubles shape = take<Doubles>(), values = take<Doubles>();
      const std::vector<Index> dims(shape.begin(), shape.end());
      add_input(values.data(), values.size(), dims.data(), dims.size(), vary != 0);
    }
    const int status = call(name.c_str());
    give(Doubles{double(status)});
    give(std::string(last_message()));
    for (int k = 0; k < status; ++k) {
      Doubles output(output_size(k));
      read_output(k, output.data());
      give(output);
    }
  }
}
