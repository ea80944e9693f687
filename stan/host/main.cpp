// The executable that cmdstanpy runs: its command line in, Stan CSV out.

#include <algorithm>
#include <exception>
#include <iostream>
#include <map>
#include <stan/math/prim/core/init_threadpool_tbb.hpp>
#include <stan/version.hpp>
#include <string>
#include <utility>
#include <vector>

#include "host/arguments.hpp"
#include "host/run.hpp"

namespace pystanpf::host {
namespace {

void print_info() {
  std::cout << "stan_version_major = " << stan::MAJOR_VERSION << '\n'
            << "stan_version_minor = " << stan::MINOR_VERSION << '\n'
            << "stan_version_patch = " << stan::PATCH_VERSION << '\n'
            << "STAN_THREADS=true\nSTAN_MPI=false\nSTAN_OPENCL=false\n"
            << "STAN_NO_RANGE_CHECKS=false\nSTAN_CPP_OPTIMS=false\n";
}

void execute(Argument arguments) {
  Argument& threads = arguments["num_threads"];
  if (!threads.given) threads.assign(std::to_string(threads_from_environment()));
  stan::math::init_threadpool_tbb(threads.integer());

  const std::map<std::string, void (*)(const Run&)> methods = {
      {"sample", sample},
      {"optimize", optimize},
      {"laplace", laplace},
      {"pathfinder", pathfinder},
      {"generate_quantities", generate_quantities},
      {"log_prob", log_prob},
      {"diagnose", diagnose}};
  const Run run(std::move(arguments));
  run.write_config();
  methods.at(run.method().name)(run);
  run.write_profile();
}

}  // namespace
}  // namespace pystanpf::host

int main(int argc, char** argv) {
  namespace host = pystanpf::host;
  const std::vector<std::string> words(argv + 1, argv + argc);
  try {
    if (words == std::vector<std::string>{"info"}) {
      host::print_info();
    } else {
      host::execute(host::parse_arguments(words));
    }
    return 0;
  } catch (const std::exception& error) {
    // cmdstanpy's exception quotes only those lines that start with "Er" or "Ex".
    std::string message = error.what();
    std::replace(message.begin(), message.end(), '\n', ' ');
    std::cout.flush();
    std::cerr << "Error: " << message << std::endl;
    return 1;
  }
}
