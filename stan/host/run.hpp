#ifndef PYSTANPF_HOST_RUN_HPP
#define PYSTANPF_HOST_RUN_HPP

#include <fstream>
#include <memory>
#include <string>
#include <vector>

#include "host/arguments.hpp"
#include "host/model.hpp"
#include "host/output.hpp"

namespace pystanpf::host {

/** One run of the executable: its arguments, its model, and the files of each of its chains. */
class Run {
 public:
  /** Reads the data and constructs the model. */
  explicit Run(Argument arguments);

  Model& model() const { return *model_; }
  const Argument& method() const { return arguments_["method"].selected(); }
  const Argument& output() const { return arguments_["output"]; }
  unsigned int seed() const { return std::stoul(arguments_["random"]["seed"].value); }
  unsigned int id() const { return arguments_["id"].integer(); }
  int refresh() const { return output()["refresh"].integer(); }
  int chains() const { return chains_; }

  double init_radius() const;
  /** The initial values for each of `count` chains or paths. */
  std::vector<Variables> inits(int count) const;

  /**
   * The variables for each of `count` chains. `path` is a comma-separated list, or the stem of
   * files `stem_<id>.json`, or one file for all.
   */
  std::vector<Variables> read_per_chain(const std::string& path, int count) const;

  /** The file of one chain (counted from 0) for `output file` or `output diagnostic_file`. */
  std::string path(const std::string& argument, int chain = 0) const;

  /** Opens that file, and records the arguments at its top. Null if none was asked for. */
  std::unique_ptr<std::ofstream> open_csv(const std::string& argument, int chain = 0) const;
  CsvWriter csv_writer(const std::string& argument, int chain = 0) const;

  /** Opens `<output file's stem>_<kind>.json`. */
  std::unique_ptr<std::ofstream> open_json(const std::string& kind, int chain = 0) const;

  /** Opens a file that throws when a write fails. */
  std::unique_ptr<std::ofstream> open(const std::string& path) const;

  /** The parameters' columns of a Stan CSV file, one row a draw. */
  Eigen::MatrixXd read_draws(const Argument& file) const;

  void write_config() const;
  void write_profile() const;

 private:
  Argument arguments_;
  std::unique_ptr<Model> model_;
  int chains_ = 1;
};

// One function a method. Each calls Stan's service, and throws if that fails.
void sample(const Run& run);
void optimize(const Run& run);
void laplace(const Run& run);
void pathfinder(const Run& run);
void generate_quantities(const Run& run);
void log_prob(const Run& run);
void diagnose(const Run& run);

}  // namespace pystanpf::host

#endif
